"""Layered tissues whose depth is known in closed form."""

import numpy as np

from tests.phantoms import centered_grid, centers, distance


def rim_of(depth):
    return np.select([depth < 0, depth > 1], [2, 1], 3).astype(np.uint8)


class Shells:
    """Concentric spheres, with depth rising outward."""

    def __init__(self, voxel_mm=0.7, inner=6.0, outer=9.5):
        self.grid = centered_grid(
            (int(2.8 * outer / voxel_mm),) * 3, voxel_mm, center=(20.1, 0.2, 0.3)
        )
        self._radii = inner, outer

    def depth(self, points, model="distance"):
        power = 1 if model == "distance" else 3
        inner, outer = np.power(self._radii, power)
        return (distance(points, (20, 0, 0)) ** power - inner) / (outer - inner)

    def thickness(self, points):
        return np.full(points.shape[:-1], np.ptp(self._radii))


class Folds:
    """A slab of gyri and sulci that are arcs of circles, thickening along y from 2 to 3.5 mm.

    The middle of the tissue alternates between two rows of circles. Its slow taper tilts the
    trajectories by under two degrees, which the closed form leaves out.
    """

    _RADIUS = 4.5

    def __init__(self, voxel_mm=0.7):
        shape = (np.array([42.3, 26, 24]) / voxel_mm).astype(int)
        # From the middle of a sulcus to the crown of a gyrus, so that no trajectory is cut.
        self.grid = centered_grid(shape, voxel_mm, center=(29.6, 0.2, 0.3))

    def _height(self, points):
        """Above the middle of the tissue; and 1 on a gyrus, -1 in a sulcus."""
        x, _, z = np.moveaxis(points, -1, 0)
        r, turn = self._RADIUS, np.radians(70)
        period, drop = 4 * r * np.sin(turn), r * np.cos(turn)
        across = np.abs((x + period / 2) % period - period / 2)
        on_gyrus = np.arctan2(across, z + drop) < turn
        gyrus, sulcus = np.hypot(across, z + drop) - r, r - np.hypot(period / 2 - across, z - drop)
        return np.where(on_gyrus, gyrus, sulcus), np.where(on_gyrus, 1, -1)

    def thickness(self, points):
        return 2.75 + 0.75 * points[..., 1] / 13

    def depth(self, points, model="distance"):
        (height, sign), half = self._height(points), self.thickness(points) / 2
        if model == "distance":
            return (height + half) / (2 * half)
        inner, own, outer = ((self._RADIUS + sign * h) ** 2 for h in (-half, height, half))
        return (own - inner) / (outer - inner)


def voxelized(phantom):
    return rim_of(phantom.depth(centers(phantom.grid)))


def scanned(grid, response):
    """The mean of `response`, a function of points, over 27 places in each voxel."""
    offsets = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) / 3 @ grid.affine[:3, :3].T
    return sum(response(centers(grid) + offset) for offset in offsets) / len(offsets)


class Colliculus:
    """A dome on a block that runs out of the image. Phase turns once across it."""

    _RADIUS, _CENTER = 6.0, np.array([12.0, 0, -3])

    def __init__(self):
        self.grid = centered_grid((30, 30, 20), 0.7, center=(12.1, 0.2, -2.1))

    def depth_mm(self, points):
        return np.maximum(self._RADIUS - distance(points, self._CENTER), -2 - points[..., 2])

    def phase(self, points):
        way = points - self._CENTER
        return np.pi + 2.5 * np.arctan2(way[..., 0], np.hypot(way[..., 1], way[..., 2]))

    def on_top(self, points):
        return points[..., 2] > 0
