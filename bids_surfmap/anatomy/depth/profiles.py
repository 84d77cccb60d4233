"""Laminar profiles, and their centroid and functional thickness (equations 8 to 10)."""

import numpy as np
from scipy import ndimage, sparse

from bids_surfmap.anatomy.depth.field import DEPTH_LIMITS_MM
from bids_surfmap.arrays import Array, Sparse
from bids_surfmap.geometry.geodesics import distances_within
from bids_surfmap.geometry.mesh import Mesh

_STEP_MM, _BOXCAR_STEPS = 0.25, 3
PROFILE_DEPTHS_MM = np.arange(DEPTH_LIMITS_MM[0], DEPTH_LIMITS_MM[1] + _STEP_MM / 2, _STEP_MM)
# Below this ratio of its area to the area of its size, a profile is mostly noise.
_LEAST_ONE_SIDED = 0.6
# Parts of the peak: what surely belongs to the response, and where its flanks end.
_STRONG, _FLOOR = 0.3, 0.02


def disk_weights(surface: Mesh, diameter_mm: float) -> Sparse:
    """(n, n): the area of each vertex within each one's disk."""
    near = distances_within(surface, diameter_mm / 2)
    return sparse.csr_array(
        (surface.vertex_areas[near.indices], near.indices, near.indptr), near.shape
    )


def pooled_profiles(weights: Sparse, samples: Array) -> Array:
    """(disks, depths) from real or complex `samples` (vertices, depths); NaN is no data."""
    known = np.isfinite(samples)
    reached = weights @ known.astype(np.float32)
    total, count = (
        ndimage.correlate1d(part, np.ones(_BOXCAR_STEPS), mode="constant")
        for part in (weights @ np.where(known, samples, 0), reached)
    )
    return np.asarray(total / np.maximum(count, 1e-30) + np.where(reached > 0, 0, np.nan))


def in_phase(profiles: Array) -> Array:
    """The part of complex profiles along each one's mean phase. Noise would inflate their size."""
    mean = np.nansum(profiles, axis=1, keepdims=True)
    return np.asarray((profiles * np.exp(-1j * np.angle(mean))).real)


def profile_moments(profiles: Array, voxel_mm: float) -> tuple[Array, Array]:
    """The centroid, and twice the standard deviation, in mm; NaN where there is no clear response.

    The spread that the boxcar adds is taken out, and a voxel's twice: it is scanned and read whole.
    """
    values = np.nan_to_num(profiles)
    sign = np.sign(values.sum(axis=1, keepdims=True))
    is_clear = np.abs(values.sum(axis=1)) > _LEAST_ONE_SIDED * np.abs(values).sum(axis=1)
    values = _main_lobe(values * sign)
    area = np.where(is_clear, values.sum(axis=1), np.nan)
    centroid = values @ PROFILE_DEPTHS_MM / area
    variance = values @ PROFILE_DEPTHS_MM**2 / area - centroid**2
    variance -= ((_BOXCAR_STEPS**2 - 1) * _STEP_MM**2 + 2 * voxel_mm**2) / 12
    return centroid, 2 * np.sqrt(np.where(variance > 0, variance, np.nan))


def _main_lobe(values: Array) -> Array:
    """Far from the centroid, even faint noise would sway the second moment."""
    peak = values.max(axis=1, keepdims=True)
    strong, kept = values > _STRONG * peak, np.ones(values.shape, bool)
    for order in (slice(None), slice(None, None, -1)):
        before = ~np.logical_or.accumulate(strong[:, order], axis=1)
        ended = (before & (values <= _FLOOR * peak)[:, order])[:, ::-1]
        kept[:, order] &= ~np.logical_or.accumulate(ended, axis=1)[:, ::-1]
    return np.asarray(values * kept)
