"""Clusters of contiguous voxels within regions."""

import numpy as np
from scipy import ndimage

from bids_surfmap.arrays import Array

# Cortex is thin and oblique, so voxels that share only an edge count as touching.
_TOUCHING = ndimage.generate_binary_structure(3, 2)


def voxel_clusters(
    indices: Array, regions: Array, z: Array, *, threshold: float, min_voxels: int
) -> list[Array]:
    """Each cluster's rows of `indices` (n, 3), peak first; the strongest cluster comes first.

    A cluster has one sign, and stays within one region.
    """
    kinds = np.where(np.abs(z) > threshold, regions * np.sign(np.nan_to_num(z)), 0)
    box, clusters = tuple((indices - indices.min(axis=0)).T), []
    for kind in np.unique(kinds[kinds != 0]):
        image = np.zeros(np.ptp(indices, axis=0) + 1, bool)
        image[box] = kinds == kind
        labels = ndimage.label(image, _TOUCHING)[0][box]
        for label in np.flatnonzero(np.bincount(labels)[1:] >= min_voxels) + 1:
            rows = np.flatnonzero(labels == label)
            clusters.append(rows[np.argsort(-np.abs(z[rows]), kind="stable")])
    return sorted(clusters, key=lambda rows: -abs(z[rows[0]]))
