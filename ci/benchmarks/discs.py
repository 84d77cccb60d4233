"""Simulated discs of activity in a real anatomy. It shares no code with the operators."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse, stats
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from bids_surfmap import Grid
from tests.phantoms import distance

FINE_MM = 0.5


def edge_lengths(mesh):
    edges = np.unique(np.sort(mesh.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    spans = distance(mesh.points[edges[:, 0]], mesh.points[edges[:, 1]]) + 1e-9
    return sparse.csr_array((spans, edges.T), shape=(mesh.n_vertices,) * 2)


def roc_area(active, inactive):
    return stats.mannwhitneyu(active, inactive).statistic / len(active) / len(inactive)


@dataclass
class Disc:
    inside: np.ndarray
    near: np.ndarray
    facing: np.ndarray


class Simulator:
    """Each fine voxel of the ribbon belongs to the vertex whose column passes nearest."""

    def __init__(self, hemisphere):
        self.hemisphere, self.middle = hemisphere, hemisphere.midpoint.points
        self._graph, self._tree = edge_lengths(hemisphere.midpoint), KDTree(self.middle)
        white, pial = hemisphere.white, hemisphere.pial
        self._origin = np.floor(pial.points.min(axis=0)) - 9
        shape = (np.ceil((pial.points.max(axis=0) + 9 - self._origin) / 6) * 6 / FINE_MM).astype(
            int
        )
        self.owner = np.full(shape, -1, np.int32)
        rng = np.random.default_rng(0)
        for _ in range(120):
            share = rng.dirichlet([1, 1, 1])
            depth = rng.random((len(white.triangles), 1))
            inner, outer = (
                sum(s * m.points[c] for s, c in zip(share, white.triangles.T, strict=True))
                for m in (white, pial)
            )
            where = ((inner + depth * (outer - inner) - self._origin) / FINE_MM).astype(int)
            self.owner[tuple(where.T)] = white.triangles[:, share.argmax()]

    def discs(self, count, rng, radius_mm=8.0, apart_mm=30.0):
        """Sets of discs that are far enough apart to share one image."""
        cortex, sets = self.hemisphere.cortex, []
        for center in rng.choice(np.flatnonzero(cortex), count, replace=False):
            inside = (dijkstra(self._graph, False, center, limit=radius_mm) <= radius_mm) & cortex
            along = dijkstra(self._graph, False, np.flatnonzero(inside), limit=11, min_only=True)
            across = KDTree(self.middle[inside]).query(self.middle, distance_upper_bound=8)[0]
            disc = Disc(
                inside, (across <= 8) & ~inside & cortex, (across <= 4) & (along > 10) & cortex
            )
            free = (
                s
                for s in sets
                if all(distance(self.middle[c], self.middle[center]) > apart_mm for c in s)
            )
            home = next(free, None)
            if home is None:
                sets.append(home := {})
            home[center] = disc
        return [list(found.values()) for found in sets]

    def fill(self, values):
        return np.append(values, 0).astype(np.float32)[self.owner]

    def scan(self, fine, voxel_mm, fwhm_mm=3.0):
        """Blurred, and sampled at the centers of voxels of a whole number of millimeters."""
        nx, ny, nz = np.array(fine.shape) // 2
        image = fine.reshape(nx, 2, ny, 2, nz, 2).sum(axis=(1, 3, 5), dtype=np.float32) / 8
        sigma = np.sqrt((fwhm_mm / 2.355) ** 2 - 1 / 12)
        image = ndimage.gaussian_filter(image, sigma)[::voxel_mm, ::voxel_mm, ::voxel_mm]
        affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
        affine[:3, 3] = self._origin + 0.5
        return image, Grid(image.shape, affine)


def score(maps, sets):
    """The mean ROC area against nearby cortex, and the mean leak to the facing bank."""
    pairs = [(np.nan_to_num(maps[:, k]), disc) for k, discs in enumerate(sets) for disc in discs]
    area = np.mean([roc_area(values[d.inside], values[d.near]) for values, d in pairs])
    leak = np.mean(
        [
            values[d.facing].mean() / values[d.inside].mean()
            for values, d in pairs
            if d.facing.sum() > 10
        ]
    )
    return area, leak
