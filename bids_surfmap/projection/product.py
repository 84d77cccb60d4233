"""A sparse matrix times a block of volumes: the inner loop of every projection."""

from collections.abc import Callable

import numpy as np

from bids_surfmap.arrays import Array, Sparse
from bids_surfmap.compiled import compiled
from bids_surfmap.threads import chunks

# Volumes taken at once. Known at compile time, it lets each row's sum stay in vector registers.
LANES = 32


def multiply(matrix: Sparse, values: Array) -> Array:
    """CSR float32 (rows, columns) times (columns, ...), as float32."""
    if values.shape[1:] != (LANES,):
        return np.asarray(matrix @ np.ascontiguousarray(values, np.float32))
    product = np.empty((matrix.shape[0], LANES), np.float32)
    starts, columns = (
        a.astype(np.int32, copy=False).view(np.uint32) for a in (matrix.indptr, matrix.indices)
    )
    _multiply(
        starts,
        columns,
        matrix.data,
        np.require(values, np.float32, ["C", "W"]).reshape(-1),
        product.reshape(-1),
    )
    return product


def in_blocks(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply a function of (n, LANES) to (n, t). A column's result does not depend on its block."""
    results = None
    for part in chunks(values.shape[1], LANES):
        block = function(padded(values[:, part]))
        results = (
            np.empty((len(block), values.shape[1]), np.float32) if results is None else results
        )
        results[:, part] = block[:, : part.stop - part.start]
    return np.asarray(results)


def padded(values: Array) -> Array:
    """(n, at most LANES) as contiguous (n, LANES) float32."""
    if values.shape[1] == LANES:
        return np.ascontiguousarray(values, np.float32)
    block = np.zeros((len(values), LANES), np.float32)
    block[:, : values.shape[1]] = values
    return block


def transposed(block: Array) -> Array:
    """As a contiguous array. Tile by tile, this is several times as fast as numpy's copy."""
    result = np.empty(block.shape[::-1], np.float32)
    _transpose(block, result)
    return result


@compiled
def _transpose(block: Array, result: Array) -> None:
    n_rows, n_columns = block.shape
    for row in range(0, n_rows, LANES):
        for column in range(0, n_columns, LANES):
            for j in range(column, min(column + LANES, n_columns)):
                for i in range(row, min(row + LANES, n_rows)):
                    result[j, i] = block[i, j]


@compiled
def _multiply(starts: Array, columns: Array, weights: Array, values: Array, product: Array) -> None:
    total = np.empty(LANES, np.float32)
    for row in range(len(starts) - 1):
        for k in range(LANES):
            total[k] = 0
        for entry in range(starts[row], starts[row + 1]):
            weight, first = weights[entry], np.uint64(columns[entry]) * np.uint64(LANES)
            for k in range(LANES):
                total[k] += weight * values[first + np.uint64(k)]
        for k in range(LANES):
            product[np.uint64(row * LANES + k)] = total[k]
