"""A projection as one sparse matrix, built once for a voxel grid and applied to every volume."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_surfmap.arrays import Array, Sparse
from bids_surfmap.errors import BadDataError
from bids_surfmap.geometry.grid import Grid
from bids_surfmap.projection.product import compact, in_blocks, multiply
from bids_surfmap.projection.reductions import reduce_rows


@dataclass(frozen=True, eq=False)
class Weights:
    """How much each voxel counts for each node.

    `matrix` is (nodes, `grid.n_voxels`) and not normalized. `totals` (nodes,) is what each row
    would sum to if the field of view were endless and every voxel had data.
    """

    grid: Grid
    matrix: Sparse
    totals: Array
    reduce: str = "mean"

    def onto(self, shares: Sparse) -> "Weights":
        """The weights of other nodes, each made of `shares` (new, old) of the present ones."""
        return Weights(
            self.grid, sparse.csr_array(shares @ self.matrix), shares @ self.totals, self.reduce
        )

    def used_voxels(self) -> Array:
        """The sorted numbers of the voxels that count for some node."""
        used = np.zeros(self.grid.n_voxels, bool)
        used[self.matrix.indices] = True
        return np.flatnonzero(used)

    def operator(self, voxels: Array, usable: Array) -> "Operator":
        """The operator on the values of `voxels`, of which only the `usable` carry weight."""
        matrix = compact(self.matrix[:, voxels])
        matrix.data *= usable[matrix.indices]
        matrix.eliminate_zeros()  # A stored zero would let NaN through.
        sums = matrix.sum(axis=1, dtype=np.float64)
        scales = (1 / sums.clip(1e-30)).astype(np.float32)
        matrix.data *= np.repeat(scales, np.diff(matrix.indptr))
        coverage = np.divide(sums, self.totals, out=np.zeros(len(sums)), where=sums > 0)
        return Operator(matrix, coverage.clip(max=1).astype(np.float32), self.reduce)


@dataclass(frozen=True, eq=False)
class Operator:
    """Rows of `matrix` sum to one; `coverage` is the part of each node's weight that has data."""

    matrix: Sparse
    coverage: Array
    reduce: str = "mean"

    def __call__(self, voxel_values: Array) -> Array:
        """(voxels, ...) to (nodes, ...) float32; NaN where a node has no data."""
        if self.reduce == "mean":
            values = multiply(self.matrix, voxel_values)
        else:
            values = reduce_rows(self.matrix, voxel_values, self.reduce)
        values[self.coverage == 0] = np.nan
        return values


class Projection:
    """Maps images on one voxel grid to the vertices of one surface."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._voxels = weights.used_voxels()

    def apply(self, image: Array, *, mask: Array | None = None) -> Array:
        """(x, y, z) to (vertices,), or (x, y, z, t) to (vertices, t), as float32.

        Voxels outside `mask` (x, y, z), or ever NaN, carry no weight. A vertex left without
        data is NaN.
        """
        values = self._pick(image)
        usable = np.asarray(np.isfinite(values).all(axis=tuple(range(1, values.ndim))))
        if mask is not None:
            usable &= self._pick(mask) != 0
        operator = self._weights.operator(self._voxels, usable)
        return operator(values) if values.ndim == 1 else in_blocks(operator, values)

    def coverage(self, *, mask: Array | None = None) -> Array:
        """(vertices,) from 0 to 1: the part of each vertex's weight inside the grid and mask."""
        usable = np.ones(len(self._voxels), bool) if mask is None else self._pick(mask) != 0
        return self._weights.operator(self._voxels, usable).coverage

    def _pick(self, image: Array) -> Array:
        shape = self._weights.grid.shape
        if image.shape[:3] != shape or image.ndim > 4:
            raise BadDataError(f"the image has shape {image.shape}, but the grid {shape}")
        return np.asarray(image[np.unravel_index(self._voxels, shape, order="F")])
