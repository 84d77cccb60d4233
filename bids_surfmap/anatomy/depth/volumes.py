"""Depth from a segmentation, in one call."""

import numpy as np

from bids_surfmap.anatomy.depth.boundaries import find_boundaries
from bids_surfmap.anatomy.depth.field import field_of_segmentation
from bids_surfmap.anatomy.depth.trajectories import depth_volumes
from bids_surfmap.arrays import Array
from bids_surfmap.errors import BadDataError, UsageError
from bids_surfmap.geometry.grid import Grid


def laminar_depth(rim: Array, grid: Grid, *, model: str = "distance") -> tuple[Array, Array]:
    """Normalized depth, and depth in mm, of each voxel; NaN far from gray matter.

    `rim` has 1 outside the tissue, 2 inside it where depth starts, 3 in it, and 0 where nothing is
    known. `model` is distance or equivolume.
    """
    if model not in ("distance", "equivolume"):
        raise UsageError(f"the depth model must be distance or equivolume, not {model!r}")
    if rim.shape != grid.shape or set(np.unique(rim).tolist()) - {0} != {1, 2, 3}:
        raise BadDataError("a rim must have the grid's shape, and the labels 1, 2 and 3")
    found = find_boundaries(rim, grid)
    normalized, in_mm = depth_volumes(field_of_segmentation(found, 0), grid, model)
    unseen = found.unseen(grid)
    return np.where(unseen, np.nan, normalized), np.where(unseen, np.nan, in_mm)
