"""Move the surfaces rigidly onto an image, by its contrast across the gray-white boundary.

That contrast (Greve and Fischl 2009) is sharp only within a millimeter or two of the truth. So
the surfaces' white and gray matter are first matched to the blurred image as a whole.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from bids_surfmap.anatomy.hemisphere import Hemisphere
from bids_surfmap.arrays import Array
from bids_surfmap.geometry.grid import Grid, apply_affine, every_nth, grid_around, voxel_centers
from bids_surfmap.geometry.interpolate import sample_points
from bids_surfmap.geometry.mesh import lengths, vertex_normals
from bids_surfmap.geometry.voxelize import fraction_inside

_BLURS_MM = (5.0, 2.5)
_MODEL_VOXEL_MM = 3.0
_SEARCH_MM = np.arange(-30.0, 31, 10)
_N_BOUNDARY_POINTS = 30_000
_WHITE_DEPTH_MM = 1.25
# A contrast of this many percent counts as a clear boundary.
_CLEAR_CONTRAST = 10.0
# Turns are measured as movement at this distance from the center.
_LEVER_MM = 60.0
_BLOCK_MM = 20.0
# Noise alone, with six parameters tuned to it, reaches about 4.
_LEAST_EVIDENCE = 8.0
_LEAST_GAIN = 0.01
_LEAST_POINTS = 200


@dataclass(frozen=True, eq=False)
class Alignment:
    """`matrix` moves the surfaces; it is the identity unless `accepted`. The costs, before and at
    the best place found, are 1 for no contrast across the boundary and 0 for a clear one."""

    matrix: Array
    cost_before: float
    cost_after: float
    moved_mm: float
    accepted: bool
    has_contrast: bool


def align_rigid(hemispheres: Sequence[Hemisphere], image: Array, grid: Grid) -> Alignment:
    """Zeros and NaN in `image` are missing. Gray matter may be brighter or darker than white."""
    image = np.nan_to_num(np.ascontiguousarray(image, np.float32), posinf=0, neginf=0)
    boundary = _Boundary(hemispheres, image, grid)
    matches = [_TissueMatch(hemispheres, image, grid, blur_mm) for blur_mm in _BLURS_MM]

    def matrix(parameters: Array) -> Array:
        return _rigid(parameters, boundary.center)

    shifts = [np.array([0, 0, 0, *shift]) for shift in product(_SEARCH_MM, repeat=3)]
    farthest = min(shifts, key=lambda parameters: matches[0].cost(matrix(parameters)))
    rough = [_minimize(matches[0].cost, matrix, start) for start in (np.zeros(6), farthest)]
    rough = [_minimize(matches[1].cost, matrix, start) for start in rough]
    best = min([np.zeros(6), *rough], key=lambda parameters: boundary.cost(matrix(parameters)))
    found = matrix(_minimize(boundary.cost, matrix, best))

    before, after = boundary.cost(np.eye(4)), boundary.cost(found)
    has_contrast = boundary.evidence(found) > _LEAST_EVIDENCE
    accepted = has_contrast and before - after > _LEAST_GAIN * (1 - after)
    moved_mm = float(lengths(apply_affine(found, boundary.gray) - boundary.gray).mean())
    return Alignment(
        found if accepted else np.eye(4), before, after, moved_mm, accepted, has_contrast
    )


def _rigid(parameters: Array, center: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(parameters[:3] / _LEVER_MM).as_matrix()
    matrix[:3, 3] = center - matrix[:3, :3] @ center + parameters[3:]
    return matrix


def _minimize(
    cost: Callable[[Array], float], matrix: Callable[[Array], Array], start: Array
) -> Array:
    # Steps of 0.1 mm see past the ripple that interpolation puts on the cost.
    def with_slope(parameters: Array) -> tuple[float, Array]:
        steps = np.vstack([np.zeros(6), 0.1 * np.eye(6), -0.1 * np.eye(6)])
        values = np.array([100 * cost(matrix(parameters + step)) for step in steps])
        return values[0], (values[1:7] - values[7:]) / 0.2

    bounds = [(value - 15, value + 15) for value in start]
    options = {"maxfun": 40, "ftol": 1e-6}
    found = optimize.minimize(
        with_slope, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.asarray(found.x)


class _Reader:
    """An image's values with a weight that fades to zero toward missing data."""

    def __init__(self, image: Array, grid: Grid, blur_mm: float) -> None:
        present = (image != 0).astype(np.float32)
        if blur_mm:
            strides = np.maximum(blur_mm / 2 // grid.voxel_size_mm, 1).astype(int)
            every, thinned = every_nth(grid, strides)
            sigmas = blur_mm / grid.voxel_size_mm
            image, present = (
                ndimage.gaussian_filter(a, sigmas, mode="constant", truncate=3)[every]
                for a in (image, present)
            )
            grid = thinned
        shift = np.eye(4)
        shift[:3, 3] = -1
        nx, ny, nz = np.array(grid.shape) + 2
        self._grid = Grid((nx, ny, nz), grid.affine @ shift)
        self._image, self._present = np.pad(image, 1), np.pad(present, 1)
        self._least = 0.4 if blur_mm else 0.7

    def __call__(self, points: Array) -> tuple[Array, Array]:
        present = np.nan_to_num(sample_points(self._present, self._grid, points))
        values = np.nan_to_num(sample_points(self._image, self._grid, points)) / present.clip(1e-3)
        return values, ((present - self._least) / (1 - self._least)).clip(0).astype(np.float64)


class _TissueMatch:
    """How much of the blurred image is left unexplained by the blurred tissues."""

    def __init__(
        self, hemispheres: Sequence[Hemisphere], image: Array, grid: Grid, blur_mm: float
    ) -> None:
        points = np.concatenate([side.pial.points for side in hemispheres])
        model = grid_around(points, voxel_mm=_MODEL_VOXEL_MM, margin_mm=9)
        white, brain = (
            ndimage.gaussian_filter(
                sum(fraction_inside(mesh, model) for mesh in meshes), blur_mm / _MODEL_VOXEL_MM
            )
            for meshes in ([h.white for h in hemispheres], [h.pial for h in hemispheres])
        )
        near = np.flatnonzero(brain > 0.3)
        near = np.random.default_rng(0).permutation(near)[: int(60_000 / blur_mm)]
        self._points = voxel_centers(model).reshape(-1, 3)[near]
        where = (self._points - self._points.mean(axis=0)) / _LEVER_MM
        # Terms up to the second order in position take up the coils' uneven sensitivity.
        shading = [
            np.ones(len(near)),
            *where.T,
            *(where[:, i] * where[:, j] for i in range(3) for j in range(i + 1)),
        ]
        self._n_shading = len(shading)
        self._terms = np.column_stack([*shading, white.ravel()[near], brain.ravel()[near]])
        self._read = _Reader(image, grid, blur_mm)

    def cost(self, matrix: Array) -> float:
        values, weights = self._read(apply_affine(matrix, self._points))
        if weights.sum() < _LEAST_POINTS:
            return 1.0
        weighted = self._terms.T * weights
        gram, moments = weighted @ self._terms + 1e-6 * np.eye(len(weighted)), weighted @ values
        total = float(weights @ values.astype(np.float64) ** 2)
        shaded, full = (
            total - moments[:k] @ np.linalg.solve(gram[:k, :k], moments[:k])
            for k in (self._n_shading, len(gram))
        )
        return float(full / shaded) if shaded > 1e-9 * total else 1.0


class _Boundary:
    """Pairs of points on either side of the white surface."""

    def __init__(self, hemispheres: Sequence[Hemisphere], image: Array, grid: Grid) -> None:
        on, normals = (
            np.concatenate([values(side.white)[side.cortex] for side in hemispheres])
            for values in (lambda mesh: mesh.points, vertex_normals)
        )
        self._read = _Reader(image, grid, 0)
        # Points go to where a slab is, with room for it to move.
        reachable = _Reader(image, grid, _BLURS_MM[0])(on)[1] > 0
        chosen = np.flatnonzero(
            reachable if reachable.sum() > _LEAST_POINTS else np.ones(len(on), bool)
        )
        chosen = chosen[:: 1 + len(chosen) // _N_BOUNDARY_POINTS]
        self.center = on[chosen].mean(axis=0)
        self.gray = on[chosen] + _WHITE_DEPTH_MM * normals[chosen]
        self._both = np.concatenate([self.gray, on[chosen] - _WHITE_DEPTH_MM * normals[chosen]])
        self._blocks = np.unique(np.floor(on[chosen] / _BLOCK_MM), axis=0, return_inverse=True)[
            1
        ].ravel()

    def _scores(self, matrix: Array) -> tuple[Array, Array]:
        values, weights = (a.reshape(2, -1) for a in self._read(apply_affine(matrix, self._both)))
        percent = 200 * (values[0] - values[1]) / (np.abs(values).sum(axis=0) + 1e-12)
        return np.tanh(percent / _CLEAR_CONTRAST), weights.min(axis=0)

    def cost(self, matrix: Array) -> float:
        scores, weights = self._scores(matrix)
        return 1 - abs(float(scores @ weights)) / max(float(weights.sum()), _LEAST_POINTS)

    def evidence(self, matrix: Array) -> float:
        """The mean contrast in standard errors, taken over blocks since neighbors share voxels."""
        scores, weights = self._scores(matrix)
        mean = float(scores @ weights) / max(float(weights.sum()), _LEAST_POINTS)
        scatter = np.linalg.norm(np.bincount(self._blocks, (scores - mean) * weights))
        return abs(float(scores @ weights)) / max(float(scatter), 1.0)
