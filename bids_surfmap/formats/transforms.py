"""Transforms between spaces, as maps of points in RAS mm.

A file named `from-A_to-B_mode-image` resamples images from A to B. To do that it looks up, for
each point of B, a point of A: so it maps points from B to A.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from bids_surfmap.arrays import Array
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.files import reading
from bids_surfmap.geometry.grid import apply_affine


@dataclass(frozen=True)
class TransformFile:
    """`inverted` asks for the opposite direction, which only a linear transform can give."""

    path: Path
    inverted: bool = False


def map_points(transform: TransformFile, points: Array) -> Array:
    """Move (n, 3) points by an ITK `.txt`, `.tfm`, `.mat` or composite `.h5` file."""
    with reading(transform.path, "transform in ITK's format"):
        # ITK applies the last transform of a composite first.
        stages = _read_stages(transform.path)[::-1]
        if transform.inverted:
            if not all(isinstance(stage, np.ndarray) for stage in stages):
                raise BadDataError("it is nonlinear, and only its other direction would serve")
            stages = [np.linalg.inv(stage) for stage in stages[::-1]]
        for stage in stages:
            is_linear = isinstance(stage, np.ndarray)
            points = apply_affine(stage, points) if is_linear else _displace(stage, points)
        if not stages or not np.isfinite(points).all():
            raise BadDataError("it does not give finite coordinates")
    return points


def _read_stages(path: Path) -> list[Any]:
    from nitransforms.io import itk  # Slow to import, and many runs need no transform.

    if path.suffix != ".h5":
        return [np.asarray(itk.ITKLinearTransform.from_filename(path).to_ras(), float)]
    return [
        np.asarray(stage.to_ras(), float) if isinstance(stage, itk.ITKLinearTransform) else stage
        for stage in itk.ITKCompositeH5.from_filename(path)
    ]


def _displace(field: Any, points: Array) -> Array:
    """As ITK does: trilinear, and no displacement beyond half a voxel outside the field."""
    vectors = np.asarray(field.dataobj)
    where = apply_affine(np.linalg.inv(field.affine), points)
    inside = ((where >= -0.5) & (where <= np.array(vectors.shape[:3]) - 0.5)).all(axis=1)
    if inside.mean() < 0.5:
        raise BadDataError("its displacement field misses most of the surface")
    shifts = [
        ndimage.map_coordinates(vectors[..., axis], where.T, order=1, mode="nearest")
        for axis in range(3)
    ]
    return np.asarray(points + np.column_stack(shifts) * inside[:, None])
