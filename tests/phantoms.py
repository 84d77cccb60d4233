"""Shapes with known answers."""

import numpy as np
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from bids_surfmap import Grid, Mesh, icosahedral_sphere


def ball(radius, divisions=12, center=(0, 0, 0)):
    sphere = icosahedral_sphere(divisions)
    return sphere.with_points(sphere.points * radius / 100 + center)


def sheet(half_width=30.0, spacing=1.0, jitter=0.0, z=0.0):
    """A flat mesh facing +z. Jitter after triangulation gives it obtuse triangles."""
    steps = np.arange(-half_width, half_width + spacing / 2, spacing)
    flat = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    triangles = Delaunay(flat).simplices
    flat = flat + np.random.default_rng(0).uniform(-jitter, jitter, flat.shape) * spacing
    return Mesh(np.column_stack([flat, np.full(len(flat), z)]), triangles)


def rigid(degrees=(0, 0, 0), shift=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = shift
    return matrix


def moved(matrix, points):
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def centered_grid(shape, voxel_mm, degrees=(0, 0, 0), center=(0, 0, 0)):
    affine = rigid(degrees) @ np.diag([*np.broadcast_to(voxel_mm, 3), 1.0])
    affine[:3, 3] = center - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Grid(tuple(shape), affine)


def centers(grid):
    return moved(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))


def distance(points, target):
    return np.linalg.norm(points - target, axis=-1)
