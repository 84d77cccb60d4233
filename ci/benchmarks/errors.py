"""How often the group level rejects a true null hypothesis, on real maps."""

import os

import nibabel as nb
import numpy as np

from bids_surfmap import Grid, build_projection, group_test
from bids_surfmap.formats.template import load_template
from bids_surfmap.stats.formula import group_design, parse_formula
from bids_surfmap.threads import map_threads
from ci.benchmarks.measure import DATA, header, row
from tests.phantoms import distance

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

    def scaled(wide, *, independent=False):
        # Centered maps sum to zero, which ties one group's mean to the other's. Signs undo that.
        def make(rng):
            effects = rng.permutation(centered) * np.where(uneven == wide, 3, 1)[:, None]
            signs = rng.choice([-1, 1], (30, 1)) if independent else 1
            return effects * signs, "g", {"g": uneven}

        return make

    return {
        "Random halves": lambda rng: (maps, "g", {"g": rng.permutation(halves)}),
        "8 against 22, the 8 three times as wide": scaled("a"),
        "8 against 22, the 22 three times as wide": scaled("b"),
        "The 8 wider, with random signs": scaled("a", independent=True),
        "The 22 wider, with random signs": scaled("b", independent=True),
        "Random covariate, real nuisance": lambda rng: (
            maps,
            "x + s",
            {"x": rng.normal(size=30), "s": success},
        ),
        "Random sign flips": lambda rng: (flipped(rng), "1", {}),
        "A fifth missing a region": lambda rng: (with_a_hole(rng), "1", {}),
    }


def run(scratch):
    maps, meshes = real_maps()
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
