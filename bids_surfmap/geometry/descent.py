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
    # The preconditioner is linear, so one use of it for each step serves every sum below.
    eased = precondition(gradient)
    history: deque[tuple[Array, Array, Array, float]] = deque(maxlen=_MEMORY)
    scale = first_step / max(float(np.abs(eased).max()), 1e-30)
    for _ in range(n_steps):
        plain, direction, shares = -gradient, -eased, []
        for step, change, eased_change, curvature in reversed(history):
            shares.append(np.vdot(step, plain) / curvature)
            plain -= shares[-1] * change
            direction -= shares[-1] * eased_change
        direction *= scale
        for step, change, _eased_change, curvature in history:
            direction += (shares.pop() - np.vdot(change, direction) / curvature) * step
        slope = float(np.vdot(gradient, direction))
        for _ in range(_MOST_HALVINGS):
            new_value, new_gradient = energy(x + direction)
            if new_value <= value + 1e-4 * slope:
                break
            direction, slope = direction / 2, slope / 2
        else:
            break
        change, new_eased = new_gradient - gradient, precondition(new_gradient)
        if (curvature := float(np.vdot(direction, change))) > 0:
            history.append((direction, change, new_eased - eased, curvature))
            scale = curvature / float(np.vdot(change, new_eased - eased))
        x, value, gradient, eased = x + direction, new_value, new_gradient, new_eased
    return x
