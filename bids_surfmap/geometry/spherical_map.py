"""Map a closed surface one-to-one onto the sphere, with little distortion."""

from collections.abc import Callable

import numpy as np

from bids_surfmap.arrays import Array, Sparse
from bids_surfmap.errors import BadDataError
from bids_surfmap.geometry.descent import descend
from bids_surfmap.geometry.distortion import Distortion, flipped_on_sphere
from bids_surfmap.geometry.icosahedron import SPHERE_RADIUS_MM, icosahedral_sphere
from bids_surfmap.geometry.mesh import Mesh, adjacency, label_patches, lengths, triangle_areas, unit
from bids_surfmap.geometry.shape import neighbor_mean
from bids_surfmap.geometry.sphere import interpolation_matrix

_MOST_ROUNDING_ROUNDS = 30
_MOST_UNFOLDING_ROUNDS = 400
_EVENING_GRIDS = (6, 12, 24)
_SHAPE_WEIGHT, _AREA_WEIGHT = 0.5, 1.0

Energy = Callable[[Array], tuple[float, Array]]


def require_sphere_topology(mesh: Mesh) -> None:
    sides = np.sort(mesh.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).astype(np.int64))
    uses = np.unique(sides[:, 0] * mesh.n_vertices + sides[:, 1], return_counts=True)[1]
    euler = mesh.n_vertices - len(uses) + len(mesh.triangles)
    n_pieces = label_patches(adjacency(mesh), np.ones(mesh.n_vertices, bool)).max() + 1
    faults = [
        *([f"is open along {(uses == 1).sum()} edges"] if (uses == 1).any() else []),
        *([f"branches at {(uses > 2).sum()} edges"] if (uses > 2).any() else []),
        *([f"is in {n_pieces} pieces"] if n_pieces > 1 else []),
    ]
    if faults or euler != 2:
        raise BadDataError(
            f"it {' and '.join(faults) or 'has handles'}, so it is not a sphere: its Euler number "
            f"is {euler}, not 2"
        )


def map_to_sphere(surface: Mesh, inflated: Mesh) -> Mesh:
    """`surface` sets the areas and the fine shapes; `inflated` the start and the coarse shapes."""
    sphere = _round(inflated)
    for divisions in _EVENING_GRIDS:
        grid = ControlGrid(sphere, surface, divisions)
        sphere = grid.warp(grid.distortion(inflated, _SHAPE_WEIGHT, _AREA_WEIGHT), n_steps=80)
    areas = triangle_areas(surface)
    fine = Distortion(
        surface,
        areas * 4 * np.pi / areas.sum(),
        shape_weight=_SHAPE_WEIGHT,
        area_weight=_AREA_WEIGHT,
        softness=0.2,
    )
    points = descend_on_sphere(lambda p: fine(p, on_sphere=True), unfold(sphere), n_steps=30)
    return unfold(sphere.with_points(points))


def descend_on_sphere(energy: Energy, start: Mesh, *, n_steps: int) -> Array:
    """The points that lower `energy`, a function of points on the unit sphere."""

    def of_any_points(points: Array) -> tuple[float, Array]:
        radii = lengths(points)[:, None]
        directions = points / radii
        value, gradient = energy(directions)
        outward = np.einsum("nd,nd->n", gradient, directions)[:, None]
        return value, (gradient - outward * directions) / radii

    spacing = np.sqrt(4 * np.pi / start.n_vertices)
    found = descend(of_any_points, unit(start.points), n_steps=n_steps, first_step=0.05 * spacing)
    return unit(found) * SPHERE_RADIUS_MM


class ControlGrid:
    """A regular mesh laid over the sphere. Moving its nodes moves the vertices among them."""

    def __init__(self, sphere: Mesh, surface: Mesh, divisions: int) -> None:
        self._sphere, self.nodes = sphere, icosahedral_sphere(divisions)
        self._carry = interpolation_matrix(self.nodes, sphere)
        # A fine grid has cells with no vertex in them, which take their neighbors' mean.
        mean = neighbor_mean(self.nodes)
        self._gather: Sparse = self._carry.T * surface.vertex_areas
        if sphere.n_vertices < 8 * self.nodes.n_vertices:
            self._gather = (self._gather + 2 * mean @ self._gather) / 3
        self._mass = self._gather.sum(axis=1).clip(1e-12)
        self.areas = self._mass * 4 * np.pi / self._mass.sum()

    def mean_of(self, values: Array) -> Array:
        """(vertices, k) to (nodes, k), weighted by area."""
        return np.asarray(self._gather @ values / self._mass[:, None])

    def distortion(self, model: Mesh, shape_weight: float, area_weight: float) -> Energy:
        density = (self.areas / self.nodes.vertex_areas)[self.nodes.triangles].mean(axis=1)
        shapes = self.nodes.with_points(
            interpolation_matrix(self._sphere, self.nodes) @ model.points
        )
        energy = Distortion(
            shapes,
            density * triangle_areas(self.nodes),
            shape_weight=shape_weight,
            area_weight=area_weight,
        )
        return lambda points: energy(points, on_sphere=True)

    def warp(self, energy: Energy, *, n_steps: int) -> Mesh:
        nodes = descend_on_sphere(energy, self.nodes, n_steps=n_steps)
        return self._sphere.with_points(unit(self._carry @ nodes) * SPHERE_RADIUS_MM)


def _round(inflated: Mesh) -> Mesh:
    """Project onto the sphere, and smooth there until the large overlaps are gone."""
    # Stretched to equal spread on all axes, a hemisphere is far nearer to a ball.
    points = inflated.points - inflated.points.mean(axis=0)
    spreads, axes = np.linalg.eigh(np.cov(points.T))
    points = unit(points @ (axes / np.sqrt(spreads)) @ axes.T).astype(np.float32)
    mean, velocity = neighbor_mean(inflated).astype(np.float32), np.zeros_like(points)
    momentum = np.float32(np.clip(1 - 20 / np.sqrt(inflated.n_vertices), 0, 0.97))
    for _ in range(_MOST_ROUNDING_ROUNDS):
        for _ in range(25):
            velocity *= momentum
            velocity += mean @ points - points
            points += np.float32(0.9) * velocity
        points = unit(points - points.mean(axis=0))
        velocity -= np.einsum("nd,nd->n", velocity, points)[:, None] * points
        sphere = inflated.with_points(points * SPHERE_RADIUS_MM)
        if flipped_on_sphere(sphere).mean() < 2e-4:
            break
    return unfold(sphere)


def unfold(sphere: Mesh) -> Mesh:
    """Smooth around any flipped triangle, ever more widely, until there is none."""
    flipped = flipped_on_sphere(sphere)
    if not flipped.any():
        return sphere
    points, mean = sphere.points.copy(), neighbor_mean(sphere)
    for attempt in range(_MOST_UNFOLDING_ROUNDS):
        loose = np.unique(sphere.triangles[flipped])
        for _ in range(attempt // 3):
            loose = np.union1d(loose, mean[loose].indices)
        around = mean[loose]
        for _ in range(3 + attempt):
            points[loose] = unit(points[loose] + 3 * (around @ points)) * SPHERE_RADIUS_MM
        flipped = flipped_on_sphere(sphere.with_points(points))
        if not flipped.any():
            return sphere.with_points(points)
    raise BadDataError(f"{flipped.sum()} triangles could not be unfolded on the sphere")
