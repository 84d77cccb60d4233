"""Partial-volume projection: a voxel counts by how much of a vertex's gray matter it holds.

Between white and pial, each triangle spans a prism. Thin columns that fill the prism are traced
exactly through the voxels, and each piece's volume is shared among the three corners by its
barycentric position.
"""

import numpy as np
from scipy import sparse

from bids_surfmap.arrays import Array, Sparse
from bids_surfmap.compiled import compiled
from bids_surfmap.geometry.grid import Grid, to_voxels
from bids_surfmap.geometry.mesh import Mesh, side_lengths
from bids_surfmap.geometry.sphere import triangle_samples
from bids_surfmap.projection.operator import Weights
from bids_surfmap.threads import chunks

_MAX_DIVISIONS = 64
# Where white and pial touch, a vertex still reads the voxel that it lies in.
_MIN_THICKNESS_VOXELS = 1e-4
_ENTRIES_PER_CHUNK = 2_000_000


def ribbon_weights(white: Mesh, pial: Mesh, grid: Grid, columns_per_side: float = 5) -> Weights:
    """The gray-matter volume, in mm3, that each vertex has in each voxel."""
    # Shifted by a half, so that voxel i spans [i, i + 1).
    inner, outer = to_voxels(grid, white.points) + 0.5, to_voxels(grid, pial.points) + 0.5
    longest = np.maximum(side_lengths(white), side_lengths(pial)).max(axis=1)
    divisions = np.ceil(longest / grid.voxel_size_mm.min() * columns_per_side)
    divisions = divisions.clip(1, _MAX_DIVISIONS).astype(int)

    matrix = sparse.csr_array((white.n_vertices, grid.n_voxels), dtype=np.float32)
    totals = np.zeros(white.n_vertices)
    for n in np.unique(divisions):
        matrix += _prism_weights(inner, outer, white.triangles[divisions == n], n, grid, totals)
    voxel_volume = abs(np.linalg.det(grid.affine))
    return Weights(grid, matrix * np.float32(voxel_volume), totals * voxel_volume)


def _prism_weights(
    inner: Array, outer: Array, triangles: Array, divisions: int, grid: Grid, totals: Array
) -> Sparse:
    low = np.floor(np.minimum(inner[triangles], outer[triangles]).min(axis=1)).astype(np.int64)
    high = np.floor(np.maximum(inner[triangles], outer[triangles]).max(axis=1)).astype(np.int64)
    low, high = low.clip(0, grid.shape), (high + 1).clip(0, grid.shape)
    box_sizes = (high - low).prod(axis=1)
    samples, shape = triangle_samples(divisions), np.array(grid.shape)

    matrix = sparse.csr_array((len(inner), grid.n_voxels), dtype=np.float32)
    for part in chunks(len(triangles), int(_ENTRIES_PER_CHUNK / (3 * box_sizes.mean() + 1))):
        capacity = 3 * box_sizes[part].sum()
        rows, columns = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
        volumes = np.empty(capacity, np.float32)
        box = np.zeros((box_sizes[part].max() + 1, 3))
        n = _fill_prisms(
            inner, outer, triangles[part], low[part], high[part], samples, shape,
            box, totals, rows, columns, volumes,
        )  # fmt: skip
        matrix += sparse.csr_array((volumes[:n], (rows[:n], columns[:n])), shape=matrix.shape)
    return matrix


@compiled
def _fill_prisms(
    inner: Array, outer: Array, triangles: Array, low: Array, high: Array, samples: Array,
    shape: Array, box: Array, totals: Array, rows: Array, columns: Array, volumes: Array,
) -> int:  # fmt: skip
    """Write (vertex, voxel, volume) entries and return how many. `box` is zeroed scratch."""
    n = 0
    start, along, normals = np.empty(3), np.empty(3), np.empty((3, 3))
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        _cross_sections(inner, outer, a, b, c, len(samples), normals)
        for s in range(len(samples)):
            u, v, w = samples[s, 0], samples[s, 1], samples[s, 2]
            for k in range(3):
                start[k] = u * inner[a, k] + v * inner[b, k] + w * inner[c, k]
                along[k] = u * outer[a, k] + v * outer[b, k] + w * outer[c, k] - start[k]
            volume = _trace_column(start, along, normals, low, high, t, u, v, w, box)
            totals[a] += u * volume
            totals[b] += v * volume
            totals[c] += w * volume
        cell = 0
        for z in range(low[t, 2], high[t, 2]):
            for y in range(low[t, 1], high[t, 1]):
                for x in range(low[t, 0], high[t, 0]):
                    if box[cell, 0] > 0:
                        for k in range(3):
                            rows[n], volumes[n] = triangles[t, k], box[cell, k]
                            columns[n] = x + shape[0] * (y + shape[1] * z)
                            box[cell, k] = 0
                            n += 1
                    cell += 1
    return n


@compiled
def _cross_sections(
    inner: Array, outer: Array, a: int, b: int, c: int, n_columns: int, normals: Array
) -> None:
    """A column's area vector at depth d is normals[0] + d normals[1] + d^2 normals[2]."""
    for k in range(3):
        normals[0, k] = normals[1, k] = normals[2, k] = 0.0
        for turn in (1, 2):
            i, j = (k + turn) % 3, (k + 3 - turn) % 3
            scale = (1.5 - turn) / n_columns
            p, q = inner[b, i] - inner[a, i], inner[c, j] - inner[a, j]
            dp, dq = outer[b, i] - outer[a, i] - p, outer[c, j] - outer[a, j] - q
            normals[0, k] += scale * p * q
            normals[1, k] += scale * (p * dq + dp * q)
            normals[2, k] += scale * dp * dq


@compiled
def _trace_column(
    start: Array, along: Array, normals: Array, low: Array, high: Array, t: int,
    u: float, v: float, w: float, box: Array,
) -> float:  # fmt: skip
    """Add the column's volume in each voxel to `box`, and return its whole volume."""
    c0 = normals[0, 0] * along[0] + normals[0, 1] * along[1] + normals[0, 2] * along[2]
    c1 = normals[1, 0] * along[0] + normals[1, 1] * along[1] + normals[1, 2] * along[2]
    c2 = normals[2, 0] * along[0] + normals[2, 1] * along[1] + normals[2, 2] * along[2]
    area = abs(normals[0, 0]) + abs(normals[0, 1]) + abs(normals[0, 2])
    least = _MIN_THICKNESS_VOXELS * area + 1e-15
    x, step_x, exit_x, span_x = _first_crossing(start[0], along[0])
    y, step_y, exit_y, span_y = _first_crossing(start[1], along[1])
    z, step_z, exit_z, span_z = _first_crossing(start[2], along[2])
    x, y, z = x - low[t, 0], y - low[t, 1], z - low[t, 2]
    nx, ny, nz = high[t, 0] - low[t, 0], high[t, 1] - low[t, 1], high[t, 2] - low[t, 2]

    depth = below = whole = 0.0
    while depth < 1:
        end = min(exit_x, exit_y, exit_z, 1.0)
        above = end * (c0 + end * (c1 / 2 + end * c2 / 3))
        volume = max(abs(above - below), least * (end - depth))
        whole += volume
        if 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
            cell = x + nx * (y + ny * z)
            box[cell, 0] += u * volume
            box[cell, 1] += v * volume
            box[cell, 2] += w * volume
        if end == exit_x:
            x, exit_x = x + step_x, exit_x + span_x
        elif end == exit_y:
            y, exit_y = y + step_y, exit_y + span_y
        else:
            z, exit_z = z + step_z, exit_z + span_z
        depth, below = end, above
    return whole


@compiled
def _first_crossing(start: float, along: float) -> tuple[int, int, float, float]:
    """On one axis: the first voxel, the step, the depth of leaving it, and the depth per voxel."""
    voxel = int(np.floor(start))
    if along > 0:
        return voxel, 1, (voxel + 1 - start) / along, 1 / along
    if along < 0:
        return voxel, -1, (voxel - start) / along, -1 / along
    return voxel, 0, np.inf, np.inf
