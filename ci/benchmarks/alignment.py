"""Rigid errors of up to 5 mm and 5 degrees, on a simulated EPI of a real anatomy."""

import time

import numpy as np
from scipy import ndimage

from bids_surfmap.anatomy.alignment import align_rigid
from ci.benchmarks.brains import NAMES, RealBrain
from ci.benchmarks.measure import header, row
from tests.phantoms import centered_grid, centers, distance, moved, rigid

_N_TRIALS = 4
_FIELDS = {
    "whole, 3 mm": ((64, 64, 48), 3.0),
    "whole, 2 mm": ((96, 100, 72), 2.0),
    "slab of 40 mm, 2 mm": ((96, 100, 20), 2.0),
}


def simulated_epi(brain, grid, rng):
    """From FreeSurfer's segmentation, not from the surfaces: gray 1000, white 850, fluid 1200."""
    labels, label_grid = brain.image("aseg")
    white, fluid = (
        np.isin(labels, (2, 41, 7, 46, *range(251, 256))),
        np.isin(labels, (0, 4, 43, 24)),
    )
    near = ndimage.maximum_filter(labels > 0, 5)
    image = ndimage.gaussian_filter(
        np.select([white, ~fluid, near], [850.0, 1000, 1200], 60), grid.voxel_size_mm[0] / 2.355
    )
    points = centers(grid)
    epi = ndimage.map_coordinates(
        image, np.moveaxis(moved(np.linalg.inv(label_grid.affine), points), -1, 0), order=1
    )
    return np.abs(epi * (1 + 0.15 * np.sin(points[..., 1] / 50)) + rng.normal(0, 30, epi.shape))


def run(scratch):
    header(
        "Brain",
        "Field of view",
        "Error before (mm)",
        "After: mean (mm)",
        "After: worst trial (mm)",
        "Time",
    )
    rng = np.random.default_rng(0)
    for brain in map(RealBrain, NAMES):
        sides = [brain.hemisphere(hemi) for hemi in "LR"]
        points = np.concatenate([side.white.points[::20] for side in sides])
        middle = points.mean(axis=0)
        for name, (shape, voxel_mm) in _FIELDS.items():
            grid = centered_grid(shape, voxel_mm, (12, 0, 3), middle)
            epi, trials = simulated_epi(brain, grid, rng), []
            for _ in range(_N_TRIALS):
                turn, shift = (5 * v / np.linalg.norm(v) for v in rng.normal(size=(2, 3)))
                error = rigid(turn, middle + shift) @ rigid(shift=-middle)
                wrong = [side.moved(lambda p, error=error: moved(error, p)) for side in sides]
                start = time.perf_counter()
                found = align_rigid(wrong, epi, grid).matrix
                gaps = [distance(moved(m, points), points).mean() for m in (error, found @ error)]
                trials.append([*gaps, time.perf_counter() - start])
            before, after, seconds = np.array(trials).T
            row(
                brain.name,
                name,
                f"{before.mean():.1f}",
                f"{after.mean():.2f}",
                f"{after.max():.2f}",
                f"{seconds.mean():.1f} s",
            )
