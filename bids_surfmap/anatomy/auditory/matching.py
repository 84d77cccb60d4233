"""Give the same label to different people's clusters that lie at the same place in a region."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from bids_surfmap.arrays import Array

# A region is about this wide and long, which turns its coordinates into comparable distances.
_TYPICAL_MM = (12.0, 35.0)
_SAME_PLACE_MM = 7.0
_NEVER = 1e9


def common_labels(people: Array, kinds: Array, coordinates: Array) -> Array:
    """(clusters,) labels from 1, the most frequent first.

    Only clusters of one kind (hemisphere, region and sign) are joined, and no two of one person.
    Groups merge while their mean distance is small.
    """
    if len(people) < 2:
        return np.ones(len(people), int)
    first, second = np.triu_indices(len(people), 1)
    apart = (people[first] == people[second]) | (kinds[first] != kinds[second])
    distances = np.where(apart, _NEVER, pdist(coordinates * _TYPICAL_MM))
    groups = fcluster(linkage(distances, "average"), _SAME_PLACE_MM, "distance")
    _, starts, inverse, counts = np.unique(
        groups, return_index=True, return_inverse=True, return_counts=True
    )
    return np.asarray(np.lexsort((starts, -counts)).argsort()[inverse] + 1)
