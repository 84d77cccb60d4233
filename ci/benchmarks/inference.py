"""Error rates of the group level on real maps, and the speed of both levels beside their peers."""

import os
import subprocess
import time

import mne
import nibabel as nb
import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import signal

from bids_surfmap import Grid, build_projection, fit_ar1, group_test
from bids_surfmap.formats.template import load_template
from bids_surfmap.stats.ar1 import Ar1Model
from bids_surfmap.stats.design import Events, build_design
from bids_surfmap.stats.formula import group_design, parse_formula
from bids_surfmap.threads import chunks, map_threads
from ci.benchmarks.measure import DATA, header, row
from tests.phantoms import distance
from tests.studies import save_surface

N_ANALYSES = int(os.environ.get("BENCH_ANALYSES", 1000))
# Any number of permutations gives an exact level; this one has 0.05 as a multiple of 1 / n.
_N_PERMUTATIONS = 20
_METHODS = ("maxT", "clusterExtent", "clusterMass", "tfce")


def real_maps():
    sides = [load_template(hemi).anatomy for hemi in "LR"]
    images = [nb.load(path) for path in sorted(DATA.glob("emoreg/sub-*/func/*.nii.gz"))]
    projections = [
        build_projection(s.white, s.pial, Grid(images[0].shape, images[0].affine)) for s in sides
    ]
    maps = np.array(
        [np.concatenate([p.apply(image.get_fdata()) for p in projections]) for image in images]
    )
    maps[:, ~np.concatenate([side.cortex for side in sides]) | np.isnan(maps).any(axis=0)] = np.nan
    return maps, [side.midthickness for side in sides]


def null_designs(maps, meshes):
    centered, points = maps - maps.mean(axis=0), np.concatenate([mesh.points for mesh in meshes])
    success = np.loadtxt(DATA / "emoreg/participants.tsv", skiprows=1, usecols=2)
    halves, uneven = np.repeat(["a", "b"], 15), np.repeat(["a", "b"], [8, 22])

    def flipped(rng):
        return maps * rng.choice([-1, 1], (30, 1))

    def with_a_hole(rng):
        effects = flipped(rng)
        effects[np.ix_(rng.permutation(30)[:6], distance(points, rng.choice(points)) < 40)] = np.nan
        return effects

    def scaled(wide):
        return lambda rng: (
            rng.permutation(centered) * np.where(uneven == wide, 3, 1)[:, None],
            "g",
            {"g": uneven},
        )

    return {
        "Random halves": lambda rng: (maps, "g", {"g": rng.permutation(halves)}),
        "8 against 22, the 8 three times as wide": scaled("a"),
        "8 against 22, the 22 three times as wide": scaled("b"),
        "Random covariate, real nuisance": lambda rng: (
            maps,
            "x + s",
            {"x": rng.normal(size=30), "s": success},
        ),
        "Random sign flips": lambda rng: (flipped(rng), "1", {}),
        "A fifth missing a region": lambda rng: (with_a_hole(rng), "1", {}),
    }


def error_rates(maps, meshes):
    header(f"Null design, {N_ANALYSES} analyses", *_METHODS)
    for name, make in null_designs(maps, meshes).items():

        def rejects(seed, make=make):
            effects, formula, values = make(np.random.default_rng([seed, 1]))
            terms = parse_formula(formula).terms
            design = group_design(terms, values, 30)
            p = group_test(
                effects,
                design=design.matrix,
                contrast=design.contrasts[terms[min(1, len(terms) - 1)]],
                variance_groups=design.groups,
                meshes=meshes,
                n_permutations=_N_PERMUTATIONS,
                seed=seed,
            ).p
            return [np.nanmin(p[method]) <= 0.05 for method in _METHODS]

        row(
            name,
            *(
                f"{rate:.1%}"
                for rate in np.mean(map_threads(rejects, range(N_ANALYSES), 2), axis=0)
            ),
        )


def run(scratch):
    maps, meshes = real_maps()
    _permutation_speed(maps, meshes, scratch)
    _first_level()
    error_rates(maps, meshes)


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
