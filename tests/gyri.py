"""Superior temporal planes with a known Heschl's gyrus.

The folds are drawn as a map of curvature, and the surface is the solution of Poisson's equation
for it. So the gyrus is, by construction, what lies inside the drawn outline.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from bids_surfmap import Mesh, flatten
from bids_surfmap.anatomy.auditory.flat_view import FlatView
from bids_surfmap.geometry.shape import mean_curvature
from tests.phantoms import distance, sheet

EDGE_MM = 1.0
_PIXEL_MM, _HALF_MM = 0.25, 64


@dataclass(frozen=True)
class Plane:
    """`across` is -1 and 1 on the gyrus's borders; `along` runs from 0 to 1 between its ends."""

    surface: Mesh
    view: FlatView
    gyrus: np.ndarray
    along: np.ndarray
    across: np.ndarray
    ends: np.ndarray


def temporal_plane(kind, seed, noise_mm=0.05):
    """Length, width, angle and bend are drawn at random. `ends` are on the flat map, and are a few
    mm wrong, as a registration's are."""
    rng = np.random.default_rng([seed, len(kind)])
    length, width = rng.uniform(27, 40), rng.uniform(3.6, 5.2)
    turn, bend, slant = (
        np.radians(rng.uniform(-18, 18)),
        rng.uniform(-2.5, 2.5),
        rng.uniform(0.2, 0.6),
    )
    gap, fork = rng.uniform(4, 5.5), rng.uniform(0.42, 0.55)
    steps = np.arange(-_HALF_MM, _HALF_MM, _PIXEL_MM)
    u, v = np.meshgrid(steps, steps, indexing="ij")
    x, y = u * np.cos(turn) + v * np.sin(turn) + 30, v * np.cos(turn) - u * np.sin(turn)
    lateral, t = x + slant * y - length, (x / length).clip(0, 1)
    off_axis = y - 4 * bend * t * (1 - t)
    half = width * np.sqrt((x / 8).clip(0, 1)) + (4 * t if kind == "split" else 0)
    gyrus = (np.abs(off_axis) < half) & (lateral < 0)
    convex = gyrus | ((lateral >= 0) & (lateral < rng.uniform(9, 14)))
    if kind == "split":
        convex &= ~((np.abs(off_axis) < 1.6) & (t > fork) & (lateral < -1))
    if kind == "doubled":
        second = np.abs(off_axis - width - gap - 3.2) < 3.2 * np.sqrt(((x - 2) / 6).clip(0, 1))
        convex |= second & (lateral < 0)
    inside, outside = (ndimage.distance_transform_edt(m) * _PIXEL_MM for m in (convex, ~convex))
    depth = inside - outside
    curvature = (
        -0.4 * np.tanh(depth / 1.5) * np.where(convex, np.exp(-depth / 5), np.exp(depth / 5))
    )
    fissure = x + 5 - np.where(y < 0, 0.03 * y**2 - 0.55 * y, 0.012 * y**2)
    curvature += 0.1 * np.exp(-((fissure / 4) ** 2)) * (depth < -2)
    curvature += 0.15 * np.exp(-(((lateral - rng.uniform(28, 38)) / 4) ** 2))
    for _ in range(3):  # Gyri and sulci must balance, or the whole plane would curl up.
        up, down = (
            ndimage.gaussian_filter(c.clip(0), 9 / _PIXEL_MM) + 1e-3
            for c in (curvature, -curvature)
        )
        curvature *= (down / up) ** (np.tanh(depth / -5) / 2)
    rough = ndimage.gaussian_filter(rng.normal(size=x.shape), 2 / _PIXEL_MM)
    curvature += 0.6 * noise_mm * rough / rough.std()
    waves = (np.pi * np.arange(len(steps)) / (2 * _HALF_MM)) ** 2
    height = fft.idctn(-fft.dctn(curvature) / (waves[:, None] + waves + 0.0005))
    flat = sheet(52, EDGE_MM, jitter=0.2)

    def at_vertices(image, order=1):
        where = (flat.points[:, :2].T + _HALF_MM) / _PIXEL_MM
        return ndimage.map_coordinates(image.astype(float), where, order=order)

    points = flat.points + np.outer(at_vertices(height), (0, 0, 1))
    surface = flat.with_points(points + rng.normal(0, noise_mm, points.shape))
    laid = flatten(surface, np.ones(surface.n_vertices, bool))
    sunken = at_vertices(ndimage.gaussian_filter(height, 15 / _PIXEL_MM) - height)
    view = FlatView(
        laid, np.arange(laid.n_vertices), mean_curvature(surface, n_smoothings=2), sunken
    )
    along, across = at_vertices(x / (x - lateral)), at_vertices(off_axis / half.clip(1))
    ends = [distance(np.column_stack([along * 8, across]), (end, 0)).argmin() for end in (0, 8)]
    wrong = rng.normal(0, 2, 2) + rng.normal(0, 1.5, (2, 2))
    return Plane(surface, view, at_vertices(gyrus, 0) > 0, along, across, view.points[ends] + wrong)


def dice(first, second, areas):
    return 2 * areas[first & second].sum() / (areas[first].sum() + areas[second].sum())


def boundary_error(mesh, first, second):
    """The mean distance between two labels' borders, each taken at its edges' midpoints."""
    edges = mesh.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    a, b = (
        mesh.points[edges[m[edges[:, 0]] > m[edges[:, 1]]]].mean(axis=1) for m in (first, second)
    )
    gaps = distance(a[:, None], b)
    return (gaps.min(axis=0).mean() + gaps.min(axis=1).mean()) / 2
