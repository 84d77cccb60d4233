"""Read an image between its voxels."""

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.compiled import compiled
from bids_surfmap.geometry.grid import Grid


def sample_profiles(
    image: Array, grid: Grid, points: Array, directions: Array, offsets_mm: Array
) -> Array:
    """(n, offsets) float32, trilinear, at points + offset * direction; NaN outside the image."""
    profiles = np.empty((len(points), len(offsets_mm)), np.float32)
    image = np.require(image, np.float32, ["C", "W"])
    points, directions = (np.require(a, float, ["C", "W"]) for a in (points, directions))
    offsets = np.array(offsets_mm, float)
    _trilinear(image, np.linalg.inv(grid.affine), points, directions, offsets, profiles)
    return profiles


def sample_points(image: Array, grid: Grid, points: Array) -> Array:
    # At an offset of zero any directions will do.
    return sample_profiles(image, grid, points, points, np.zeros(1))[:, 0]


@compiled
def _trilinear(
    image: Array, to: Array, points: Array, directions: Array, offsets: Array, profiles: Array
) -> None:
    nx, ny, nz = image.shape
    for n in range(len(points)):
        for m in range(len(offsets)):
            u = points[n, 0] + offsets[m] * directions[n, 0]
            v = points[n, 1] + offsets[m] * directions[n, 1]
            w = points[n, 2] + offsets[m] * directions[n, 2]
            x = to[0, 0] * u + to[0, 1] * v + to[0, 2] * w + to[0, 3]
            y = to[1, 0] * u + to[1, 1] * v + to[1, 2] * w + to[1, 3]
            z = to[2, 0] * u + to[2, 1] * v + to[2, 2] * w + to[2, 3]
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
