"""The BOLD response to events, in closed form.

Nothing is sampled on a grid, so volumes may come at any times, and the size of an impulse does
not depend on the repetition time.
"""

import numpy as np
from scipy import special

from bids_surfmap.arrays import Array

# SPM's canonical response, as (weight, shape) of two gamma densities with a scale of one second.
_GAMMAS = ((1.0, 6.0), (-1 / 6, 16.0))
_AREA = sum(weight for weight, _ in _GAMMAS)
_LENGTH_S = 50.0


def event_response(onsets_s: Array, durations_s: Array, times_s: Array) -> Array:
    """(times,) the summed response. A long block levels off at 1.

    An event of zero duration is an impulse with the area of a one-second event.
    """
    response = np.zeros(len(times_s))
    for onset, duration in zip(onsets_s, durations_s, strict=True):
        near = (times_s > onset) & (times_s < onset + duration + _LENGTH_S)
        since = times_s[near] - onset
        response[near] += (
            _impulse(since) if duration == 0 else _step(since) - _step(since - duration)
        )
    return response


def _impulse(t: Array) -> Array:
    densities = (w * t ** (shape - 1) * np.exp(-t) / special.gamma(shape) for w, shape in _GAMMAS)
    return np.asarray(sum(densities) / _AREA)


def _step(t: Array) -> Array:
    return np.asarray(sum(w * special.gammainc(shape, t.clip(0)) for w, shape in _GAMMAS) / _AREA)
