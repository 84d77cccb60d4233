"""The speed of both levels beside their peers, and the first level's false positives."""

import os
import subprocess
import time

import mne
import nibabel as nb
import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import signal

from bids_surfmap import fit_ar1, group_test
from bids_surfmap.stats.ar1 import Ar1Model
from bids_surfmap.stats.design import Events, build_design
from bids_surfmap.threads import chunks
from ci.benchmarks.errors import real_maps
from ci.benchmarks.measure import header, row
from tests.studies import save_surface


def run(scratch):
    maps, meshes = real_maps()
    _permutation_speed(maps, meshes, scratch)
    _first_level()


def _seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def _permutation_speed(maps, meshes, scratch):
    group_test(maps, meshes=meshes, n_permutations=2)
    ours = _seconds(lambda: group_test(maps, meshes=meshes, n_permutations=5000, n_threads=2)) / 5
    signs, workbench = np.random.default_rng(0).choice([-1, 1], (300, 30, 1)), 0
    # SciPy's t test loops over the columns when any is NaN, which takes many minutes here.
    flipped = (maps * flip for flip in signs)
    t = np.nan_to_num([x.mean(0) / x.std(0, ddof=1) * 30**0.5 for x in flipped]).astype(np.float32)
    for mesh, side in zip(meshes, np.split(t, 2, axis=1), strict=True):
        files = [scratch / name for name in ("a.surf.gii", "t.func.gii", "tfce.func.gii")]
        save_surface(files[0], mesh.points, mesh.triangles)
        nb.save(
            nb.GiftiImage(darrays=[nb.gifti.GiftiDataArray(values.copy()) for values in side]),
            files[1],
        )
        environment = os.environ | {"OMP_NUM_THREADS": "2"}
        workbench += (
            _seconds(
                lambda f=files, e=environment: subprocess.run(
                    ["wb_command", "-metric-tfce", *f], env=e, check=True, capture_output=True
                )
            )
            / 0.3
        )
    triangles = np.vstack([meshes[0].triangles, meshes[1].triangles + meshes[0].n_vertices])
    options = {"threshold": {"start": 0, "step": 0.2}, "n_permutations": 60, "verbose": "error"}
    adjacency = mne.spatial_tris_adjacency(triangles, verbose="error")
    filled = np.where(np.isnan(maps), np.random.default_rng(0).normal(size=maps.shape), maps)
    theirs = (
        _seconds(
            lambda: mne.stats.permutation_cluster_1samp_test(filled, adjacency=adjacency, **options)
        )
        / 0.06
    )
    header("One permutation, 30 people, fsaverage5", "Time", "Against ours")
    for name, ms in (
        ("bids-surfmap, every statistic", ours),
        ("Workbench, TFCE alone", workbench),
        ("MNE, TFCE in steps of 0.2", theirs),
    ):
        row(name, f"{ms:.2f} ms", f"{ms / ours:.1f}")
    print()


def _first_level():
    rng = np.random.default_rng(0)
    events = Events(np.arange(10, 580, 40.0), np.full(15, 20.0), ("a",) * 15)
    confounds = {f"c{k}": rng.normal(size=300).cumsum() for k in range(29)}
    design = build_design(np.arange(300) * 2.0, events, confounds, high_pass_hz=1 / 128)
    contrast, white = design.vector({"a": 1}), rng.normal(size=(72_004, 350))
    header("First level, 300 volumes, 40 columns", "False positives at 0.05")
    for rho in (0, 0.6, 0.3):
        series = np.ascontiguousarray(signal.lfilter([1], [1, -rho], white)[:, 50:].T)
        row(
            f"AR(1) of {rho}",
            f"{np.mean(np.abs(fit_ar1(series.T, design.matrix, contrast).z) > 1.96):.1%}",
        )
    model = Ar1Model(design.matrix)
    ours = _seconds(
        lambda: [model.fit(series[:, part], [contrast]) for part in chunks(72_004, 833)]
    )
    theirs = _seconds(lambda: compute_contrast(*run_glm(series, design.matrix), contrast).stat())
    print(f"\n72,004 nodes on one core: {ours:.1f} s; nilearn {theirs:.1f} s\n")
