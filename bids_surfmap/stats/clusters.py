"""Connected patches of a thresholded map, and their peaks."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_surfmap.arrays import Array
from bids_surfmap.geometry.mesh import Mesh, adjacency, label_patches
from bids_surfmap.stats.distributions import Tail


@dataclass(frozen=True)
class Cluster:
    peak_node: int
    n_nodes: int
    area_mm2: float


def find_clusters(mesh: Mesh, z: Array, *, cluster_p: float, tail: Tail) -> list[Cluster]:
    """Patches where p < `cluster_p` in one tail. Opposite signs never join."""
    neighbors = adjacency(mesh)
    clusters = []
    for sign in {"two": (1, -1), "positive": (1,), "negative": (-1,)}[tail]:
        labels = label_patches(neighbors, sign * z > -special.ndtri(cluster_p))
        inside = np.flatnonzero(labels >= 0)
        strongest_first = inside[np.argsort(-sign * z[inside], kind="stable")]
        _, first, sizes = np.unique(labels[strongest_first], return_index=True, return_counts=True)
        areas = np.bincount(labels[inside], mesh.vertex_areas[inside])
        clusters += [
            Cluster(int(peak), int(size), float(area))
            for peak, size, area in zip(strongest_first[first], sizes, areas, strict=True)
        ]
    return clusters
