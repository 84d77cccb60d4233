"""The reference job: 300 volumes at 2 mm onto both native hemispheres of a real brain."""

import shutil
from functools import cache

import numpy as np

from bids_surfmap.formats.volumes import write_volume
from ci.benchmarks.brains import RealBrain
from ci.benchmarks.measure import DATA, cost_of
from tests.phantoms import centered_grid, centers, distance
from tests.studies import Study, prepared, save_json

BRAIN = RealBrain("aomic")
RUN = "sub-0001_task-reference"
N_VOLUMES = 300


@cache
def reference_study(scratch):
    study = Study(scratch / "reference")
    for source, target in (
        (DATA / "aomic/derivatives/fmriprep/sub-0001/anat", study.preproc / "sub-0001/anat"),
        (BRAIN.freesurfer, study.raw / "derivatives/freesurfer/sub-0001"),
    ):
        prepared(target).symlink_to(source.absolute())
    points = np.concatenate([BRAIN.hemisphere(hemi).pial.points for hemi in "LR"])
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    grid = centered_grid((97, 115, 97), 2.0, center=middle)
    head = distance((centers(grid) - middle) / (85, 105, 85), 0) < 1
    bold, rng = np.zeros((*grid.shape, N_VOLUMES), np.float32, order="F"), np.random.default_rng(0)
    for volume in range(N_VOLUMES):
        bold[..., volume][head] = 1000 + 20 * rng.standard_normal(head.sum(), np.float32)
    write_volume(prepared(bold_path(study)), bold, grid, tr_s=2)
    save_json(study.func(RUN, "space-T1w_desc-preproc_bold.json"), {"RepetitionTime": 2})
    return study


def bold_path(study):
    return study.func(RUN, "space-T1w_desc-preproc_bold.nii.gz")


def workbench_output(scratch, hemi):
    return scratch / f"workbench.{hemi}.func.gii"


@cache
def workbench_cost(scratch):
    wb_command, costs = shutil.which("wb_command") or "wb_command", []
    for hemi in "LR":
        white, pial, middle = (
            BRAIN.surface_path(hemi, k) for k in ("white", "pial", "midthickness")
        )
        files = bold_path(reference_study(scratch)), middle, workbench_output(scratch, hemi)
        costs.append(
            cost_of(
                wb_command, "-volume-to-surface-mapping", *files, "-ribbon-constrained", white, pial
            )
        )
    return costs[0] + costs[1]
