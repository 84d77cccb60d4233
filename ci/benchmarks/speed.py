"""The reference job, as whole processes, for every method and for Workbench."""

import shutil
import sys

import numpy as np

from bids_surfmap import build_projection, smooth
from bids_surfmap.projection.methods import METHODS
from ci.benchmarks.measure import cost_of, header, row, surfmap
from ci.benchmarks.reference import BRAIN, reference_study, workbench_cost, workbench_output
from tests.phantoms import ball, centered_grid

# The same work as wb_command -metric-smoothing: read a series, smooth it, write it.
_SMOOTH = """
import sys
from pathlib import Path
from bids_surfmap.cli.environment import prepare_environment
prepare_environment(Path(sys.argv[1]))
import numpy as np
from itertools import islice
from bids_surfmap import read_surface
from bids_surfmap.formats.gifti import stream_series, write_series
from bids_surfmap.projection.product import LANES, padded, transposed
from bids_surfmap.projection.smoothing import Smoother
from bids_surfmap.threads import map_threads
def smoothed(surface, path):
    volumes, first = stream_series(Path(path)), next(stream_series(Path(path)))
    smooth = Smoother(read_surface(surface), np.isfinite(first), fwhm_mm=6)
    while block := list(islice(volumes, LANES)):
        yield from transposed(smooth(padded(np.array(block).T)))[: len(block)]
def side(words):
    volumes, hemi = smoothed(*words[:2]), words[2]
    write_series(Path(sys.argv[1]) / hemi, volumes, hemi=hemi, n_volumes=300, tr_s=2)
map_threads(side, [sys.argv[2:5], sys.argv[5:8]], 2)
"""


def run(scratch):
    study, workbench = reference_study(scratch), workbench_cost(scratch)
    words = study.raw, study.out, "participant", "--mesh", "native", "--no-report"
    header("Projection", "Cost", "Against Workbench")
    row("Workbench, ribbon", workbench, "")
    surfmap(*words, "--projection", "nearest")  # The anatomy.
    for method in [*METHODS][::-1]:
        _compile(method)
        cost = surfmap(*words, "--projection", method)
        row(method, cost, f"{workbench.seconds / cost.seconds:.1f} times as fast")

    print()
    header("Smoothing 300 volumes by 6 mm", "Cost", "Against Workbench")
    costs, ours = [], []
    for hemi in "LR":
        surface = BRAIN.surface_path(hemi, "midthickness")
        files = surface, workbench_output(scratch, hemi), "6", scratch / "smoothed.func.gii"
        costs.append(cost_of(shutil.which("wb_command"), "-metric-smoothing", *files, "-fwhm"))
        ours += [surface, next(study.out.rglob(f"*hemi-{hemi}*_bold.func.gii")), hemi]
    workbench, cost = costs[0] + costs[1], cost_of(sys.executable, "-c", _SMOOTH, scratch, *ours)
    row("Workbench", workbench, "")
    row("bids-surfmap", cost, f"{workbench.seconds / cost.seconds:.1f} times as fast")


def _compile(method):
    """Compiling is paid once for an installation, not once for a run."""
    grid = centered_grid((12, 12, 12), 2.0)
    values = build_projection(ball(7), ball(9), grid, method=method).apply(
        np.ones((*grid.shape, 2))
    )
    smooth(ball(8), values, fwhm_mm=2)
