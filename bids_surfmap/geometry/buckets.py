"""Sort boxes into the cells of a grid, so that only those that share a cell need be compared."""

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.compiled import compiled

_MOST_CELLS_PER_SIDE = 256


def bucket_boxes(low: Array, high: Array, cell_mm: float) -> tuple[Array, Array]:
    """(starts, items): cell c holds the boxes items[starts[c]:starts[c + 1]]."""
    origin = low.min(axis=0)
    cell_mm = max(cell_mm, float((high.max(axis=0) - origin).max()) / _MOST_CELLS_PER_SIDE)
    first, last = (((corner - origin) / cell_mm).astype(np.int64) for corner in (low, high))
    return fill_buckets(first, last, last.max(axis=0) + 1)


def fill_buckets(first: Array, last: Array, shape: Array) -> tuple[Array, Array]:
    """The same, for boxes that span the cells `first` to `last`, (boxes, 3), of a given grid."""
    starts = np.zeros(shape.prod() + 1, np.int64)
    items = np.empty((last - first + 1).prod(axis=1).sum(), np.int32)
    _fill(first, last, shape, starts, items)
    return starts, items


@compiled
def _fill(first: Array, last: Array, shape: Array, starts: Array, items: Array) -> None:
    for placing in range(2):
        for box in range(len(first)):
            for x in range(first[box, 0], last[box, 0] + 1):
                for y in range(first[box, 1], last[box, 1] + 1):
                    for z in range(first[box, 2], last[box, 2] + 1):
                        cell = (x * shape[1] + y) * shape[2] + z
                        if placing:
                            starts[cell] -= 1
                            items[starts[cell]] = box
                        else:
                            starts[cell] += 1
        if not placing:
            for cell in range(1, len(starts)):
                starts[cell] += starts[cell - 1]
