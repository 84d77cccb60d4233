"""Clusters and exact threshold-free cluster enhancement (TFCE), from one sweep down a map.

Nodes are taken from the highest to the lowest, and each becomes the root of the patches that it
touches. Between two such events a patch's area is constant, so TFCE's integral of area times
height squared (Smith and Nichols 2009; E = 1, H = 2) is a sum of closed forms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bids_surfmap.arrays import Array
from bids_surfmap.compiled import compiled
from bids_surfmap.geometry.mesh import Mesh, adjacency


class Sheet(NamedTuple):
    """Node i has `areas[i]` mm2, and the neighbors others[starts[i]:starts[i + 1]]."""

    starts: Array
    others: Array
    areas: Array


class Sweep(NamedTuple):
    """For each node: its TFCE; its cluster's number (-1 for none), area and mass."""

    tfce: Array
    cluster: Array
    extent: Array
    mass: Array


def sheet_of(meshes: Sequence[Mesh]) -> Sheet:
    """The meshes' nodes, one mesh after the other."""
    neighbors = sparse.block_diag([adjacency(mesh) for mesh in meshes], format="csr")
    areas = np.concatenate([mesh.vertex_areas for mesh in meshes])
    return Sheet(neighbors.indptr.astype(np.uint32), neighbors.indices.astype(np.uint32), areas)


def sweep_map(sheet: Sheet, z: Array, threshold: float) -> Sweep:
    """Each sign is taken apart, by its size. Mass is the sum of area times |z|. Zero is no data."""
    n = len(z)
    found = Sweep(np.zeros(n), np.full(n, -1, np.int32), np.zeros(n), np.zeros(n))
    z = np.ascontiguousarray(z, np.float32)
    _sweep(sheet, z, _highest_first(z[None])[0], threshold, found, True)
    return found


def largest_statistics(sheet: Sheet, maps: Array, threshold: float) -> Array:
    """(maps, 3): the largest TFCE, cluster area and cluster mass in each float32 row of `maps`."""
    n = maps.shape[1]
    scratch = Sweep(np.zeros(n), np.zeros(n, np.int32), np.zeros(n), np.zeros(n))
    return np.array(
        [
            _sweep(sheet, z, order, threshold, scratch, False)
            for z, order in zip(maps, _highest_first(maps), strict=True)
        ]
    )


def _highest_first(maps: Array) -> Array:
    """Floats sort as their bits do, and numpy sorts plain integers far faster than it ranks."""
    keys = np.empty((*maps.shape, 2), np.uint32)
    keys[..., 0], keys[..., 1] = np.arange(maps.shape[1]), ~np.abs(maps).view(np.uint32)
    keys.view("<u8")[..., 0].sort(axis=1)
    return np.ascontiguousarray(keys[..., 0])


@compiled
def _sweep(
    sheet: Sheet, z: Array, order: Array, threshold: float, found: Sweep, fill: bool
) -> tuple[float, float, float]:
    """The three maxima. Only with `fill` are all of `found`'s maps completed."""
    n = len(z)
    area, mass, gain = found.extent, found.mass, found.tfce
    root, parent, side = np.empty(n, np.uint32), np.empty(n, np.uint32), np.zeros(n, np.int8)
    count, most_area, most_mass = 0, 0.0, 0.0
    for node in order:
        height, sign = abs(np.float64(z[node])), 1 if z[node] > 0 else -1
        if height == 0:
            break
        root[node] = parent[node] = node
        own_area, own_mass = sheet.areas[node], sheet.areas[node] * height
        for edge in range(sheet.starts[node], sheet.starts[node + 1]):
            other = sheet.others[np.uint32(edge)]
            if side[other] == sign:
                while root[other] != other:
                    root[other] = root[root[other]]
                    other = root[other]
                if other != node:
                    root[other] = parent[other] = node
                    own_area, own_mass = own_area + area[other], own_mass + mass[other]
        side[node], area[node], mass[node] = sign, own_area, own_mass
        if height > threshold:
            most_area, most_mass = max(most_area, own_area), max(most_mass, own_mass)
        count += 1

    most_gain = 0.0
    for rank in range(count - 1, -1, -1):
        node = order[rank]
        above, height = parent[node], abs(np.float64(z[node]))
        floor, inherited = (0.0, 0.0) if above == node else (abs(np.float64(z[above])), gain[above])
        gain[node] = inherited + area[node] * (height**3 - floor**3) / 3
        most_gain = max(most_gain, gain[node])
        if fill:
            whole = above if floor > threshold else node
            found.cluster[node] = (
                -1 if height <= threshold else found.cluster[above] if whole != node else node
            )
            area[node], mass[node] = (
                (area[whole], mass[whole]) if height > threshold else (0.0, 0.0)
            )
    return most_gain, most_area, most_mass
