"""Fit the first level: every variant from many starts, and keep the fit of least energy."""

from dataclasses import dataclass

import numpy as np

from bids_surfmap.anatomy.auditory.flat_view import Field, FlatView
from bids_surfmap.anatomy.auditory.shapes import LENGTH_MM, TYPES, Shape, carrier, shape_of
from bids_surfmap.arrays import Array
from bids_surfmap.geometry.mesh import lengths

_TURNS = np.radians([-30, -20, -10, 0, 10, 20, 30])
_WIDTHS = (0.85, 1.0, 1.25)
_LENGTHS = (0.85, 1.0, 1.2)
_N_RELAXED = 14
_BLURS_MM = (2.0, 1.0, 0.5)
_N_STEPS, _DAMPING = 14, 9.0
# A sensor earns nothing by agreeing this far, so a larger variant must show its extra folds.
_EXPECTED_AGREEMENT = 0.3
# In mm2 of perfectly matched pattern: the cost of one standard deviation from the start.
_PRIOR_COST = 18.0
# Two gyri that merely touch are doubled, so a common stem must be clear.
_SPLIT_COST = 25.0
_TURN_SD = np.radians(25)
_ELSEWHERE_MM = 6.0
# The least mean convexity, by its expected sign, of the folds that set a variant apart.
_EVIDENCE = {
    "single": {},
    "split": {"stem": 0.4, "intermediate": -0.1, "gyrus": 0.3, "second": 0.3},
    "doubled": {"sulcus": 0.2, "second": 0.45},
}


@dataclass(frozen=True, eq=False)
class Match:
    """A shape after deformation. A point p of it lies at origin + axes (p + its displacement)."""

    shape: Shape
    origin: Array
    axes: Array
    displacements: Array
    energy: float

    def place(self, points: Array) -> Array:
        flat = points.reshape(-1, 2)
        moved = flat + carrier(flat) @ self.displacements
        return np.asarray(self.origin + moved @ self.axes.T).reshape(points.shape)

    @property
    def axis(self) -> Array:
        return np.asarray(self.place(self.shape.borders).mean(axis=0))

    def agreement(self, field: Field, *parts: str) -> float:
        chosen = np.isin(self.shape.parts, parts)
        weights = self.shape.weights[chosen]
        return float(
            weights @ field(self.place(self.shape.sensors[chosen])) / np.abs(weights).sum()
        )


def find_gyrus(view: FlatView, start: Array, doubt_mm: float) -> tuple[Match, float]:
    """The best fit, and its confidence from 0 to 1.

    `start` (2, 2) guesses the gyrus's medial and lateral end, to within about `doubt_mm`.
    """
    field = view.convexity(1.0)
    matches = [
        match
        for kind in TYPES
        for match in _relaxed(shape_of(kind), field, start, doubt_mm)
        if all(match.agreement(field, part) > least for part, least in _EVIDENCE[kind].items())
    ]
    best = min(matches, key=lambda match: match.energy)
    rivals = [m.energy for m in matches if _distance(m.axis, best.axis) > _ELSEWHERE_MM]
    lead = min(rivals, default=np.inf) - best.energy
    clarity = min(
        best.agreement(field, "gyrus", "stem"), 1.5 * best.agreement(field, "rim", "sulcus")
    )
    setting = best.agreement(field, "fissure", "superior", "plane")
    scores = (clarity - 0.1) / 0.6, lead / 40 + 0.3, setting / 0.35
    return best, float(np.clip(min(scores), 0, 1))


def _distance(first: Array, second: Array) -> float:
    return float(lengths(first[:, None] - second).min(axis=1).mean())


def _poses(shape: Shape, field: Field, start: Array, doubt_mm: float) -> tuple[Array, Array]:
    """The origins and axes of the best rigid placements, no two of them alike."""
    direction = start[1] - start[0]
    angle = np.arctan2(direction[1], direction[0]) + _TURNS
    turns = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]).T
    axes = np.array([turn * (a, b) for turn in turns for a in _LENGTHS for b in _WIDTHS])
    steps = np.linspace(-1.5, 1.5, 11) * doubt_mm
    shifts = np.array([(x, y) for x in steps[1::2] for y in steps]) @ turns[len(turns) // 2].T
    origins = (start.mean(axis=0) + shifts[:, None] - axes[:, :, 0] * LENGTH_MM / 2).reshape(-1, 2)
    axes = np.tile(axes, (len(shifts), 1, 1))
    some = slice(None, None, 2)
    seen = field.blurred(_BLURS_MM[0])(origins[:, None] + shape.sensors[some] @ axes.mT)
    lines = origins[:, None] + shape.borders.mean(axis=0) @ axes.mT
    order = np.argsort(_prior(lines, start, doubt_mm) - 2 * seen @ shape.weights[some])
    kept: list[int] = []
    while len(order) and len(kept) < _N_RELAXED:
        kept.append(order[0])
        order = order[lengths(lines[order] - lines[order[0]]).mean(axis=1) > 0.35 * doubt_mm]
    return origins[kept], axes[kept]


def _prior(lines: Array, start: Array, doubt_mm: float) -> Array:
    """For (n, stations, 2) axes of the gyrus, the cost of lying away from the start."""
    away = lengths(lines.mean(axis=1) - (0.55 * start[0] + 0.45 * start[1])) / doubt_mm
    own, given = ((line[..., -1, :] - line[..., 0, :]) @ (1, 1j) for line in (lines, start))
    return np.asarray(_PRIOR_COST * (away**2 + (np.angle(own / given) / _TURN_SD) ** 2))


def _relaxed(shape: Shape, field: Field, start: Array, doubt_mm: float) -> list[Match]:
    """Damped motion under the sensors' forces and the sheet's elasticity, blurred to sharp."""
    origins, axes = _poses(shape, field, start, doubt_mm)
    carried, size = carrier(shape.sensors), len(shape.stiffness)
    damping = _DAMPING * (0.02 + np.repeat(np.abs(shape.weights) @ carried, 2) / 36)
    step = np.linalg.inv(shape.stiffness + np.diag(damping))
    moves = np.zeros((len(origins), size))

    def placed(points: Array, weights: Array) -> Array:
        moved = points + weights @ moves.reshape(len(moves), -1, 2)
        return np.asarray(origins[:, None] + moved @ axes.mT)

    for blur_mm in _BLURS_MM:
        slopes = field.blurred(blur_mm).slopes()
        for _ in range(_N_STEPS):
            points = placed(shape.sensors, carried)
            pull = np.stack([slope(points) * shape.weights for slope in slopes], axis=-1) @ axes
            moves = (damping * moves + (carried.T @ pull).reshape(len(moves), -1)) @ step
    gain = field(placed(shape.sensors, carried)) @ shape.weights
    gain -= (
        _SPLIT_COST * (shape.kind == "split") + _EXPECTED_AGREEMENT * np.abs(shape.weights).sum()
    )
    axis = shape.borders.mean(axis=0)
    energies = np.einsum("ni,ij,nj->n", moves, shape.stiffness, moves) / 2 - gain
    energies += _prior(placed(axis, carrier(axis)), start, doubt_mm)
    return [
        Match(shape, origin, frame, move.reshape(-1, 2), float(energy))
        for origin, frame, move, energy in zip(origins, axes, moves, energies, strict=True)
    ]
