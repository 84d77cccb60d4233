"""Every method beside Workbench and nilearn, on 40 discs in a real hemisphere."""

import subprocess

import nibabel as nb
import numpy as np
from nilearn.surface import vol_to_surf

from bids_surfmap import build_projection, fit_ar1
from bids_surfmap.geometry.grid import Grid
from bids_surfmap.geometry.voxelize import fraction_inside
from bids_surfmap.projection.methods import METHODS
from ci.benchmarks.brains import RealBrain
from ci.benchmarks.discs import FINE_MM, Simulator, score
from ci.benchmarks.measure import header, row
from tests.phantoms import rigid
from tests.studies import load, save_image

_BRAIN = RealBrain("aomic")
_TASK = np.tile(np.repeat([0.0, 1.0], 6), 3)


def run(scratch):
    hemisphere, rng = _BRAIN.hemisphere("L"), np.random.default_rng(0)
    simulator = Simulator(hemisphere)
    sets = simulator.discs(40, rng)
    fine = [simulator.fill(sum(disc.inside for disc in discs)).astype(bool) for discs in sets]
    cases = {}
    for voxel_mm in (3, 2):
        scans = [simulator.scan(image, voxel_mm) for image in fine]
        cases[voxel_mm] = np.stack([image for image, _ in scans], axis=-1), scans[0][1]
    (coarse, grid), (sharp, sharp_grid) = cases[3], cases[2]
    coarse_maps, series = coarse + rng.normal(0, 0.1, coarse.shape), _series(simulator, coarse, rng)
    shifted = Grid(grid.shape, rigid(shift=np.ones(3) / 3**0.5) @ grid.affine)

    header("Method", "3 mm", "2 mm", "3 mm, 1 mm off", "t maps, 3 mm")
    for method in (*METHODS, "Workbench", "nilearn"):
        project = _projector(method, hemisphere, scratch)
        maps, signal = np.split(
            project(np.concatenate([coarse_maps, series], 3), grid), [len(sets)], axis=1
        )
        design = np.column_stack([_TASK, np.ones(len(_TASK))])
        t = np.column_stack(
            [fit_ar1(part, design, np.array([1, 0])).t for part in np.split(signal, len(sets), 1)]
        )
        noisy = sharp + np.random.default_rng(1).normal(0, 0.1, sharp.shape)
        results = maps, project(noisy, sharp_grid), project(coarse_maps, shifted), t
        row(method, *("{:.4f}, {:.1%}".format(*score(found, sets)) for found in results))


def _series(simulator, activity, rng):
    """Gray 1000, white 750 and fluid 1400, each with its own fluctuation; a 2% response."""
    shape, affine = simulator.owner.shape, np.diag([FINE_MM] * 3 + [1.0])
    gray, grid = simulator.scan(simulator.owner >= 0, 3)
    affine[:3, 3] = grid.affine[:3, 3] - FINE_MM / 2
    inner = (
        fraction_inside(simulator.hemisphere.white, Grid(shape, affine), rays_per_side=1) > 0.5
    ) & (simulator.owner < 0)
    white = simulator.scan(inner, 3)[0]
    tissues = np.stack([gray, white, 1 - gray - white], axis=-1)
    runs = [
        tissues
        @ (np.array([[1000], [750], [1400]]) + rng.normal(0, [[0], [3], [15]], (3, len(_TASK))))
        + 20 * activity[..., k, None] * _TASK
        for k in range(activity.shape[3])
    ]
    return np.concatenate(runs, axis=3) + rng.normal(0, 6, (*gray.shape, len(runs) * len(_TASK)))


def _projector(method, hemisphere, scratch):
    white, pial, middle = (_BRAIN.surface_path("L", k) for k in ("white", "pial", "midthickness"))

    def project(image, grid):
        if method in METHODS:
            return build_projection(hemisphere.white, hemisphere.pial, grid, method=method).apply(
                image
            )
        if method == "nilearn":
            parts = np.array_split(image.astype(np.float32), 1 + image.shape[3] // 40, axis=3)
            return np.hstack(
                [vol_to_surf(nb.Nifti1Image(p, grid.affine), pial, inner_mesh=white) for p in parts]
            )
        save_image(scratch / "image.nii", image.astype(np.float32), grid.affine)
        files = scratch / "image.nii", middle, scratch / "mapped.func.gii"
        words = (
            "wb_command",
            "-volume-to-surface-mapping",
            *files,
            "-ribbon-constrained",
            white,
            pial,
        )
        subprocess.run(words, check=True, capture_output=True)
        return load(scratch / "mapped.func.gii")

    return project
