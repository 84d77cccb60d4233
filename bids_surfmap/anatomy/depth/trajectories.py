"""Follow a depth field across the tissue, from voxels and from vertices."""

import numpy as np

from bids_surfmap.anatomy.depth.columns import N_POINTS, Columns, volume_fraction
from bids_surfmap.anatomy.depth.field import (
    DEPTH_LIMITS_MM,
    DIRECTION,
    FROM_INNER,
    FROM_OUTER,
    SPREAD,
    DepthField,
)
from bids_surfmap.arrays import Array
from bids_surfmap.compiled import compiled
from bids_surfmap.geometry.grid import Grid, apply_affine, voxel_indices
from bids_surfmap.threads import chunks, map_threads

_MOST_STEPS = 400
_AT_ONCE = 200_000
# A trajectory that is this much longer than the straight way has lost itself at a saddle.
_MOST_DETOUR = 1.5


def depth_volumes(
    field: DepthField, grid: Grid, model: str, n_threads: int = 1
) -> tuple[Array, Array]:
    """Normalized depth and depth in mm on `grid`, as float32; NaN beyond the limits."""
    found = np.full((2, grid.n_voxels), np.nan, np.float32)

    def trace(part: slice) -> None:
        centers = apply_affine(grid.affine, voxel_indices(grid, np.arange(part.start, part.stop)))
        traced = np.full((3, len(centers)), np.nan)
        _trace_voxels(field.values, field.grid.voxel_size_mm, field.to_local(centers), traced)
        depth, thickness, growth = traced
        fraction = depth / np.maximum(thickness, 1e-3)
        found[:, part] = (
            volume_fraction(fraction, growth) if model == "equivolume" else fraction,
            depth,
        )

    map_threads(trace, chunks(grid.n_voxels, _AT_ONCE), n_threads)
    return found[0].reshape(grid.shape, order="F"), found[1].reshape(grid.shape, order="F")


def trace_columns(field: DepthField, starts: Array) -> Columns:
    """From points (n, 3) of the inner boundary."""
    spacing = field.grid.voxel_size_mm
    points, measures = np.empty((len(starts), N_POINTS, 3)), np.empty((4, len(starts)))
    _trace_columns(field.values, spacing, field.to_local(starts), points, measures)
    return Columns(apply_affine(field.grid.affine, points / spacing), *measures)


@compiled
def _look(values: Array, spacing: Array, x: float, y: float, z: float, seen: Array) -> None:
    """Trilinear. Past the edge of a slab, the field goes on as it is there."""
    nx, ny, nz, _ = values.shape
    x, y = min(max(x / spacing[0], 0.0), nx - 1.0), min(max(y / spacing[1], 0.0), ny - 1.0)
    z = min(max(z / spacing[2], 0.0), nz - 1.0)
    i, j, k = int(x), int(y), int(z)
    x, y, z = x - i, y - j, z - k
    for channel in range(6):
        seen[channel] = 0
    for corner in range(8):
        a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
        weight = (x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z)
        if weight > 1e-6:
            for channel in range(6):
                seen[channel] += weight * values[i + a, j + b, k + c, channel]


@compiled
def _follow(
    values: Array, spacing: Array, start: Array, sign: float, seen: Array, path: Array
) -> tuple[int, float, float, float]:
    """To the outer boundary with a `sign` of 1, or to the inner with -1.

    `path` gets rows of x, y, z and length. The results are its number of rows, its length, its
    length before the other boundary if it starts beyond that, and the integral of the spread.
    """
    goal, behind = (FROM_OUTER, FROM_INNER) if sign > 0 else (FROM_INNER, FROM_OUTER)
    step, x, y, z = 0.8 * spacing.min(), start[0], start[1], start[2]
    _look(values, spacing, x, y, z, seen)
    straight, before = max(-sign * seen[goal], 0.0), max(-sign * seen[behind], 0.0)
    length = growth = 0.0
    n = 0
    while True:
        path[n, 0], path[n, 1], path[n, 2], path[n, 3] = x, y, z, length
        n += 1
        left = max(-sign * seen[goal], 0.0)
        size = np.sqrt(seen[DIRECTION] ** 2 + seen[DIRECTION + 1] ** 2 + seen[DIRECTION + 2] ** 2)
        lost = length + left > _MOST_DETOUR * straight + step or n == len(path) - 1 or size < 1e-3
        # The last stretch is straight, since the field folds over where two banks touch.
        last = lost or left < 1.5 * step
        move = min(left, max(_MOST_DETOUR * straight - length, 0.0)) if last else step
        scale = sign * move / max(size, 1e-3)
        x, y = x + scale * seen[DIRECTION], y + scale * seen[DIRECTION + 1]
        z += scale * seen[DIRECTION + 2]
        growth += seen[SPREAD] * min(move, max(length + move - before, 0.0))
        length += move
        if last:
            path[n, 0], path[n, 1], path[n, 2], path[n, 3] = x, y, z, length
            return n + 1, length, before, growth
        _look(values, spacing, x, y, z, seen)


@compiled
def _trace_voxels(values: Array, spacing: Array, starts: Array, traced: Array) -> None:
    """Rows of `traced`: depth, thickness and the log of the column's growth in cross-section."""
    seen, path = np.empty(6), np.empty((_MOST_STEPS, 4))
    for n in range(len(starts)):
        start, outside = starts[n], False
        for axis in range(3):
            outside |= not -0.5 <= start[axis] / spacing[axis] <= values.shape[axis] - 0.5
        if outside:
            continue
        _look(values, spacing, start[0], start[1], start[2], seen)
        inner, outer = seen[FROM_INNER], seen[FROM_OUTER]
        if inner < DEPTH_LIMITS_MM[0] or (outer > 0 and inner > DEPTH_LIMITS_MM[1]):
            continue
        down, up, growth = inner, -outer, 0.0
        if inner > 0:
            _, down, _, growth = _follow(values, spacing, start, -1.0, seen, path)
        if outer < 0:
            _, up, _, more = _follow(values, spacing, start, 1.0, seen, path)
            growth += more
        if down + up > 0.05 and (outer <= 0 or down <= DEPTH_LIMITS_MM[1]):
            traced[0, n], traced[1, n], traced[2, n] = down, down + up, growth


@compiled
def _trace_columns(
    values: Array, spacing: Array, starts: Array, points: Array, measures: Array
) -> None:
    seen, path = np.empty(6), np.empty((_MOST_STEPS, 4))
    for n in range(len(starts)):
        rows, length, _, growth = _follow(values, spacing, starts[n], 1.0, seen, path)
        row = 0
        for k in range(N_POINTS):
            along = length * k / (N_POINTS - 1)
            while row < rows - 2 and path[row + 1, 3] < along:
                row += 1
            share = (along - path[row, 3]) / max(path[row + 1, 3] - path[row, 3], 1e-9)
            for axis in range(3):
                points[n, k, axis] = path[row, axis] + share * (
                    path[row + 1, axis] - path[row, axis]
                )
        inward = _room(values, spacing, points[n, 0], points[n, 1], -DEPTH_LIMITS_MM[0], -1.0, seen)
        outward = _room(
            values, spacing, points[n, -1], points[n, -2], DEPTH_LIMITS_MM[1] - length, 1.0, seen
        )
        measures[0, n], measures[1, n], measures[2, n], measures[3, n] = (
            length,
            growth,
            inward,
            outward,
        )


@compiled
def _room(
    values: Array,
    spacing: Array,
    end: Array,
    previous: Array,
    most: float,
    sign: float,
    seen: Array,
) -> float:
    """How far a column goes on straight past its end, until another bank is nearer than its own."""
    x, y, z = end[0] - previous[0], end[1] - previous[1], end[2] - previous[2]
    size, step = np.sqrt(x * x + y * y + z * z), 0.25
    room = reached = 0.0
    while room < most and size > 1e-6:
        scale = (room + step) / size
        _look(values, spacing, end[0] + scale * x, end[1] + scale * y, end[2] + scale * z, seen)
        beyond = sign * seen[FROM_OUTER if sign > 0 else FROM_INNER]
        if beyond < reached + 0.2 * step:
            break
        room, reached = room + step, beyond
    return min(room, max(most, 0.0))
