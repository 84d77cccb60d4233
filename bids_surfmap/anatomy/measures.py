"""Thickness, area and volume at each vertex, between the given boundaries."""

import numpy as np

from bids_surfmap.anatomy.hemisphere import Hemisphere
from bids_surfmap.arrays import Array
from bids_surfmap.geometry.mesh import lengths, sum_at_vertices, triangle_normals


def vertex_measures(hemisphere: Hemisphere) -> dict[str, Array]:
    """`thickness` (mm) from white to its pial vertex; `area` (mm2) midway; `volume` (mm3)."""
    white, pial, middle = hemisphere.white, hemisphere.pial, hemisphere.midpoint
    across = pial.points - white.points
    # A prism's cross-section is quadratic in depth, so Simpson's rule is exact.
    section = (triangle_normals(white) + 4 * triangle_normals(middle) + triangle_normals(pial)) / 12
    prisms = np.einsum("md,md->m", section, across[white.triangles].mean(axis=1))
    return {
        "thickness": lengths(across),
        "area": middle.vertex_areas,
        "volume": sum_at_vertices(white, prisms) / 3,
    }
