"""L-BFGS for energies with barriers. scipy's takes no preconditioner."""

from collections import deque
from collections.abc import Callable

import numpy as np

from bids_surfmap.arrays import Array

_MEMORY = 6
_MOST_HALVINGS = 25


def descend(
    energy: Callable[[Array], tuple[float, Array]],
    start: Array,
    *,
    n_steps: int,
    first_step: float,
    precondition: Callable[[Array], Array] = np.copy,
) -> Array:
    """Lower `energy`, which gives its value and gradient. `first_step` bounds the first move."""
    x, (value, gradient) = start, energy(start)
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    scale = first_step / max(float(np.abs(precondition(gradient)).max()), 1e-30)
    for _ in range(n_steps):
        direction, shares = -gradient, []
        for step, change, curvature in reversed(history):
            shares.append(np.vdot(step, direction) / curvature)
            direction -= shares[-1] * change
        direction = scale * precondition(direction)
        for step, change, curvature in history:
            direction += (shares.pop() - np.vdot(change, direction) / curvature) * step

        slope = float(np.vdot(gradient, direction))
        for _ in range(_MOST_HALVINGS):
            new_value, new_gradient = energy(x + direction)
            if new_value <= value + 1e-4 * slope:
                break
            direction, slope = direction / 2, slope / 2
        else:
            break
        change = new_gradient - gradient
        if (curvature := float(np.vdot(direction, change))) > 0:
            history.append((direction, change, curvature))
            scale = curvature / float(np.vdot(change, precondition(change)))
        x, value, gradient = x + direction, new_value, new_gradient
    return x
