"""Read an image between its voxels."""

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.compiled import compiled
from bids_surfmap.geometry.grid import Grid, to_voxels


def sample_profiles(
    image: Array, grid: Grid, points: Array, directions: Array, offsets_mm: Array
) -> Array:
    """(n, offsets) float32, trilinear, at points + offset * direction; NaN outside the image."""
    steps = directions @ np.linalg.inv(grid.affine[:3, :3]).T
    profiles = np.empty((len(points), len(offsets_mm)), np.float32)
    image = np.require(image, np.float32, ["C", "W"])
    _trilinear(image, to_voxels(grid, points), steps, np.array(offsets_mm, float), profiles)
    return profiles


def sample_points(image: Array, grid: Grid, points: Array) -> Array:
    return sample_profiles(image, grid, points, np.zeros_like(points), np.zeros(1))[:, 0]


@compiled
def _trilinear(image: Array, starts: Array, steps: Array, offsets: Array, profiles: Array) -> None:
    nx, ny, nz = image.shape
    for n in range(len(starts)):
        for m in range(len(offsets)):
            x = starts[n, 0] + offsets[m] * steps[n, 0]
            y = starts[n, 1] + offsets[m] * steps[n, 1]
            z = starts[n, 2] + offsets[m] * steps[n, 2]
            if not (0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1):
                profiles[n, m] = np.nan
                continue
            i, j, k = np.uint32(x), np.uint32(y), np.uint32(z)
            x, y, z = x - i, y - j, z - k
            a = image[i, j, k] + z * (image[i, j, k + 1] - image[i, j, k])
            b = image[i, j + 1, k] + z * (image[i, j + 1, k + 1] - image[i, j + 1, k])
            c = image[i + 1, j, k] + z * (image[i + 1, j, k + 1] - image[i + 1, j, k])
            d = image[i + 1, j + 1, k] + z * (image[i + 1, j + 1, k + 1] - image[i + 1, j + 1, k])
            a, c = a + y * (b - a), c + y * (d - c)
            profiles[n, m] = a + x * (c - a)
