"""Pool values along a surface cheaply, over small connected patches of vertices."""

import numpy as np
from scipy import sparse

from bids_surfmap.arrays import Array, Sparse
from bids_surfmap.compiled import compiled
from bids_surfmap.geometry.mesh import Mesh, adjacency


class Patches:
    """The `members` of a mesh, cut into patches of at most `radius_mm` around a seed."""

    def __init__(self, mesh: Mesh, members: Array, radius_mm: float) -> None:
        neighbors = adjacency(mesh).astype(np.float32)
        labels = np.where(members, -1, -2)
        starts, others = neighbors.indptr.astype(np.int64), neighbors.indices.astype(np.int32)
        count = _grow_patches(mesh.points, starts, others, float(radius_mm), labels)
        inside = np.flatnonzero(members)
        self._owner = sparse.csr_array(
            (np.ones(len(inside), np.float32), (inside, labels[inside])), (mesh.n_vertices, count)
        )
        self._mean = rows_to_one(self._owner.T)
        near = neighbors + sparse.eye_array(mesh.n_vertices, dtype=np.float32)
        self._blend = rows_to_one(near @ self._owner)
        self._step = rows_to_one(self._owner.T @ near @ self._owner)
        centers = self._mean @ mesh.points
        pairs = self._step.tocoo()
        squares = ((centers[pairs.row] - centers[pairs.col]) ** 2).sum(axis=1)
        self._variance_per_step = max(float(pairs.data @ squares) / max(count, 1) / 2, 1e-6)

    @property
    def basis(self) -> Sparse:
        """(vertices, patches), rows summing to one. Patches of a vertex or two are not blended."""
        return self._blend if self._owner.shape[0] > 2 * self._owner.shape[1] else self._owner

    @property
    def links(self) -> Sparse:
        """(patches, patches), 1 where two touch."""
        touching = (self._step > 0).astype(np.float32)
        return sparse.csr_array(touching - sparse.eye_array(touching.shape[0], dtype=np.float32))

    def mean(self, values: Array) -> Array:
        """(vertices, ...) to (patches, ...)."""
        return np.asarray(self._mean @ values)

    def blur(self, values: Array, sigma_mm: float) -> Array:
        """(patches, ...) smoothed among neighboring patches, by about a Gaussian."""
        for _ in range(min(round(sigma_mm**2 / self._variance_per_step), 1000)):
            values = self._step @ values
        return values

    def spread(self, values: Array) -> Array:
        """(patches, ...) to (vertices, ...), blended at the borders; zero far from any patch."""
        return np.asarray(self._blend @ values)


def rows_to_one(matrix: Sparse) -> Sparse:
    scales = 1 / np.maximum(matrix.sum(axis=1), 1e-30)
    return sparse.csr_array(sparse.diags_array(scales) @ matrix, dtype=np.float32)


@compiled
def _grow_patches(points: Array, starts: Array, others: Array, radius: float, labels: Array) -> int:
    """Label every vertex that is -1, and return the number of patches."""
    queue = np.empty(len(points), np.int64)
    count = 0
    for seed in range(len(points)):
        if labels[seed] != -1:
            continue
        labels[seed], queue[0], head, tail = count, seed, 0, 1
        while head < tail:
            for edge in range(starts[queue[head]], starts[queue[head] + 1]):
                j = others[edge]
                square = 0.0
                for k in range(3):
                    square += (points[j, k] - points[seed, k]) ** 2
                if labels[j] == -1 and square <= radius**2:
                    labels[j], queue[tail] = count, j
                    tail += 1
            head += 1
        count += 1
    return count
