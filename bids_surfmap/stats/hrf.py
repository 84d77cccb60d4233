"""The BOLD response to events, in closed form.

Nothing is sampled on a grid, so volumes may come at any times, and the size of an impulse does
not depend on the repetition time.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special

from bids_surfmap.arrays import Array

# Two gamma densities: the peak's delay and dispersion, the undershoot's, and their ratio.
_SHAPES = {"spm": (6.0, 1.0, 16.0, 1.0, 1 / 6), "glover": (6.0, 0.9, 12.0, 0.9, 0.48)}
_LENGTH_S = 50.0
FIR_LENGTH_S = 20.0


def event_response(
    onsets_s: Array, durations_s: Array, times_s: Array, *,
    heights: Array | None = None, model: str = "spm", widening: float = 0.0,
) -> Array:  # fmt: skip
    """(times,) the summed response. A long block of height 1 levels off at 1.

    An event of zero duration is an impulse with the area of a one-second event.
    """
    delay, dispersion, late_delay, late_dispersion, ratio = _SHAPES[model]
    gammas = ((1.0, delay, dispersion + widening), (-ratio, late_delay, late_dispersion))
    response = np.zeros(len(times_s))
    heights = np.ones(len(onsets_s)) if heights is None else heights
    for onset, duration, height in zip(onsets_s, durations_s, heights, strict=True):
        near = (times_s > onset) & (times_s < onset + duration + _LENGTH_S)
        since = times_s[near] - onset
        for weight, mean, scale in gammas:
            shape, x = mean / scale, since / scale
            if duration == 0:
                curve = x ** (shape - 1) * np.exp(-x) / special.gamma(shape) / scale
            else:
                curve = special.gammainc(shape, x) - special.gammainc(
                    shape, (x - duration / scale).clip(0)
                )
            response[near] += height * weight * curve / (1 - ratio)
    return response


def basis_columns(
    onsets_s: Array,
    durations_s: Array,
    heights: Array,
    times_s: Array,
    hrf: str,
    fir_delays: Iterable[int] | None = None,
) -> dict[str, Array]:
    """One condition's columns, by the ending of their names."""
    if hrf == "fir":
        step = float(np.median(np.diff(times_s)))
        bins = np.floor((times_s[:, None] - onsets_s) / step + 1e-9)
        return {
            f"_delay_{k}": (bins == k) @ heights
            for k in fir_delays or range(int(np.ceil(FIR_LENGTH_S / step)))
        }
    model, *extras = hrf.split("+")

    def response(later_s: float = 0.0, widening: float = 0.0) -> Array:
        return event_response(
            onsets_s + later_s,
            durations_s,
            times_s,
            heights=heights,
            model=model,
            widening=widening,
        )

    columns = {"": response()}
    for extra in extras:
        change = (
            (columns[""] - response(later_s=0.1)) / 0.1
            if extra == "derivative"
            else (columns[""] - response(widening=0.01)) / 0.01
        )
        # What it shares with the earlier columns stays with them, and in their effects.
        earlier = np.column_stack(list(columns.values()))
        columns[f"_{extra}"] = change - earlier @ np.linalg.lstsq(earlier, change, rcond=None)[0]
    return columns
