"""A segmentation's inner surface and its columns, as hemispheres."""

import numpy as np
from scipy.spatial import KDTree

from bids_surfmap.anatomy.depth.columns import Columns
from bids_surfmap.arrays import Array
from bids_surfmap.geometry.grid import Grid, apply_affine
from bids_surfmap.geometry.mesh import Mesh, submesh, triangle_areas
from bids_surfmap.geometry.shape import neighbor_mean

_WHOLE_BRAIN_MM = 110.0
_LEAST_SHARE = 0.2


def split_sides(inner: Mesh, sides: Array | None, grid: Grid, hemi: str | None) -> dict[str, Mesh]:
    """By the file's name, else by `sides` (1 left and 2 right, on `grid`), else at the midline.

    A patch that barely crosses the midline is left whole.
    """
    if hemi in ("L", "R"):
        return {hemi: inner}
    centers, areas = inner.points[inner.triangles].mean(axis=1), triangle_areas(inner)
    if sides is not None:
        labelled = np.argwhere(sides)
        nearest = KDTree(apply_affine(grid.affine, labelled), balanced_tree=False).query(centers)[1]
        right = sides[tuple(labelled[nearest].T)] == 2
    else:
        x = centers[:, 0]
        right = x > (np.average(x, weights=areas) if np.ptp(x) > _WHOLE_BRAIN_MM else 0)
        if not _LEAST_SHARE < (share := np.average(right, weights=areas)) < 1 - _LEAST_SHARE:
            right[:] = share > 0.5
    parts = {"L": inner.triangles[~right], "R": inner.triangles[right]}
    return {name: submesh(inner, part)[0] for name, part in parts.items() if len(part)}


def evened(columns: Columns, inner: Mesh) -> Columns:
    """With thickness and growth averaged over neighbors, since voxels leave their steps in both."""
    mean, measures = neighbor_mean(inner), np.column_stack([columns.thickness, columns.growth])
    for _ in range(2):
        measures = (measures + 2 * (mean @ measures)) / 3
    thickness, growth = measures.T
    stretch = (thickness / np.maximum(columns.thickness, 1e-3))[:, None, None]
    points = columns.points[:, :1] + stretch * (columns.points - columns.points[:, :1])
    return Columns(points, thickness, growth, columns.inward, columns.outward)
