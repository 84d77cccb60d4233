"""The auditory regions on phantoms, and on real brains beside FreeSurfer's automatic labels."""

import numpy as np

from bids_surfmap import inflate, read_surface
from bids_surfmap.anatomy.auditory.flat_view import flat_view, registered_ends
from bids_surfmap.anatomy.auditory.regions import REGISTRATION_DOUBT_MM, find_regions
from bids_surfmap.anatomy.auditory.shapes import TYPES
from ci.benchmarks.brains import RealBrain
from ci.benchmarks.measure import DATA, header, row, surfmap
from ci.benchmarks.reference import reference_study, workbench_cost
from tests.gyri import EDGE_MM, boundary_error, dice, temporal_plane
from tests.phantoms import moved
from tests.studies import Study, load

# Destrieux's numbers, after the hemisphere's 11100 or 12100.
GYRUS, SULCUS, POLARE, TEMPORALE = 33, 75, 35, 36
# Those below were used to set the parameters.
_FIRST_UNSEEN_SEED = 100


def destrieux(brain, hemi, side):
    image, grid = brain.image("aparc.a2009s+aseg")
    voxels = moved(np.linalg.inv(grid.affine), side.midpoint.points).round().astype(int)
    return image[tuple(voxels.T)] - (11100 if hemi == "L" else 12100)


def judge(brain, hemi, folder):
    """Dice with the gyrus, then the part of its sulcus in T2, and of TA and T3 on their planes."""
    side = brain.hemisphere(hemi)
    labels, areas = destrieux(brain, hemi, side), side.midpoint.vertex_areas
    folds, regions = (
        load(next(folder.glob(f"*/anat/*hemi-{hemi}_space-fsnative_seg-{name}_dseg.label.gii")))
        for name in ("folds", "auditory")
    )
    pairs = [(regions == 3, labels == SULCUS), (labels == POLARE, regions == 1)]
    pairs.append((labels == TEMPORALE, regions == 4))
    shares = [np.average(part[whole], weights=areas[whole]) for part, whole in pairs]
    return dice(folds == 1, labels == GYRUS, areas), *shares


def run(scratch):
    _phantoms()
    study, ecog = reference_study(scratch), Study(scratch / "ecog")
    ecog.add_run("sub-ecog_task-rest", events=None)
    header(
        "Brain", "Dice", "Sulcus in T2", "TA on polare", "T3 on temporale", "Start moved by 5 mm"
    )
    for name, own, options in (
        ("aomic", study, []),
        ("ecog", ecog, ["--fs-subjects-dir", DATA / "freesurfer"]),
    ):
        out = scratch / f"auditory_{name}"
        words = [own.raw, out, "participant", "--no-report", "--regions", "auditory", *options]
        surfmap(*words)
        for hemi in "LR":
            first, *shares = judge(RealBrain(name), hemi, out)
            steady = _least_dice_when_moved(RealBrain(name), hemi, out)
            row(f"{name} {hemi}", f"{first:.3f}", *(f"{s:.0%}" for s in shares), f"{steady:.2f}")
        if name == "aomic":
            next(out.glob("*/log/*_auditory.json")).unlink()
            cost = surfmap(*words)
    print(
        f"\nBoth hemispheres of aomic, a whole process: {cost}; Workbench: "
        f"{workbench_cost(scratch)}"
    )


def _phantoms():
    header(
        "Phantom, 10 each", "Right type", "Dice, mean", "Dice, least", "Boundary error, in edges"
    )
    for kind in TYPES:
        scores = []
        for seed in range(_FIRST_UNSEEN_SEED, _FIRST_UNSEEN_SEED + 10):
            plane = temporal_plane(kind, seed)
            found = find_regions(plane.view, plane.ends, REGISTRATION_DOUBT_MM)
            overlap = dice(found.folds == 1, plane.gyrus, plane.surface.vertex_areas)
            error = boundary_error(plane.surface, found.folds == 1, plane.gyrus) / EDGE_MM
            scores.append((found.gyrus_type == kind, overlap, error))
        right, overlaps, errors = np.array(scores).T
        row(
            kind,
            int(right.sum()),
            f"{overlaps.mean():.3f}",
            f"{overlaps.min():.3f}",
            f"{errors.mean():.2f}",
        )
    print()


def _least_dice_when_moved(brain, hemi, folder):
    side = brain.hemisphere(hemi)
    sphere = read_surface(next(folder.glob(f"*/anat/*hemi-{hemi}_*desc-reg_sphere.surf.gii")))
    ends = registered_ends(sphere, hemi)
    view = flat_view(side, sphere, inflate(side.white)[1], hemi, ends)
    shifts = [0, *(5 * np.array([np.cos(a), np.sin(a)]) for a in np.arange(8) * np.pi / 4)]
    first, *others = (
        find_regions(view, view.near(ends) + shift, REGISTRATION_DOUBT_MM).folds == 1
        for shift in shifts
    )
    return min(dice(first, other, view.mesh.vertex_areas) for other in others)
