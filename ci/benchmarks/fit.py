"""How near the fitted surface comes to FreeSurfer's midthickness, which it never sees."""

import time
from functools import partial

import numpy as np

from bids_surfmap.anatomy.active_surface import fit_active_surface, shifted_surface
from bids_surfmap.anatomy.tissue import classify_tissue
from bids_surfmap.threads import map_threads
from ci.benchmarks.brains import (
    RealBrain,
    crossing_pairs,
    damaged,
    degraded,
    is_inside,
    surface_distance,
)
from ci.benchmarks.measure import header, row
from ci.benchmarks.reference import workbench_cost

_EVERY = 7  # Distances are taken at every seventh cortical vertex.
CASES = (
    ("aomic", "brain", (-1.2, 0, 1.2)),
    ("ecog", "brain", (-1.2, 0, 1.2)),
    ("ecog", "T1", (-1.2, 0)),
)


def run(scratch):
    accuracy(CASES)
    print(f"\nWorkbench, reference job: {workbench_cost(scratch)}")


def accuracy(cases):
    header(
        "Brain, image",
        "Surfaces",
        "Method",
        "Mean (mm)",
        "99% (mm)",
        "In ribbon",
        "Crossing pairs, L and R",
        "Time",
    )
    for name, image_name, shifts in cases:
        truth = [RealBrain(name).hemisphere(hemi) for hemi in "LR"]
        image, grid = RealBrain(name).image(image_name)
        if image_name == "T1":
            image = degraded(image, np.random.default_rng(0))
        for shift in shifts:
            given = [
                damaged(side, mean_mm=shift, seed=k) if shift else side
                for k, side in enumerate(truth)
            ]
            case = f"{name}, {image_name}", f"{shift:+} mm" if shift else "as they are"
            start = time.perf_counter()
            tissue = classify_tissue(image, grid, [side.pial for side in given])
            fitted = map_threads(partial(fit_active_surface, tissue=tissue), given, 2)
            seconds = time.perf_counter() - start
            row(
                *case,
                "active",
                *_errors(fitted, truth),
                _crossings(fitted, truth),
                f"{seconds:.1f} s",
            )
            if image_name == "brain" and shift <= 0:
                midpoints = [side.midpoint for side in given]
                row(
                    *case,
                    "midpoint",
                    *_errors(midpoints, truth),
                    "" if shift else _crossings(midpoints, truth),
                    "",
                )
            if image_name == "brain" and shift < 0:
                row(
                    *case,
                    "shift 2.5 mm",
                    *_errors([shifted_surface(s, 2.5) for s in given], truth),
                    "",
                    "",
                )


def _errors(surfaces, truth):
    def measure(pair):
        surface, side = pair
        points = surface.points[side.cortex][::_EVERY]
        inside = is_inside(points, side.pial) & ~is_inside(points, side.white)
        return surface_distance(points, side.midpoint), inside

    gaps, inside = np.concatenate(
        map_threads(measure, zip(surfaces, truth, strict=True), 2), axis=1
    )
    return f"{gaps.mean():.3f}", f"{np.percentile(gaps, 99):.2f}", f"{inside.mean():.1%}"


def _crossings(surfaces, truth):
    pairs = zip(surfaces, truth, strict=True)
    return ", ".join(
        map(str, map_threads(lambda pair: crossing_pairs(pair[0], pair[1].cortex), pairs, 2))
    )
