"""Depth against closed forms, LayNii and FreeSurfer; planted responses; and its cost."""

import nibabel as nb
import numpy as np
from scipy.spatial import KDTree
from scipy.stats import spearmanr

from bids_surfmap import Grid, laminar_depth, read_surface
from bids_surfmap.anatomy.depth.boundaries import find_boundaries
from bids_surfmap.anatomy.depth.field import field_of_segmentation
from bids_surfmap.anatomy.depth.trajectories import depth_volumes, trace_columns
from bids_surfmap.geometry.grid import grid_around
from bids_surfmap.geometry.voxelize import fraction_inside
from ci.benchmarks.brains import surface_distance
from ci.benchmarks.measure import DATA, header, row, surfmap
from ci.benchmarks.reference import BRAIN, workbench_cost
from tests.layers import Colliculus, Folds, Shells, scanned, voxelized
from tests.phantoms import centers
from tests.studies import Study, load, prepared, response, save_image

# Each condition's response spans these depths, in mm of the 3.5.
LAYERED = {"deep": (0.0, 1.4), "top": (1.9, 3.5)}


def add_layered(study, label="01", *, rim=True):
    shells, times = Shells(), np.arange(56) * 2.0
    events = [(10 + 25 * k, 10, name) for k, name in enumerate([*LAYERED] * 2)]
    bold = np.random.default_rng(int(label)).normal(1000, 3, (*shells.grid.shape, len(times)))
    for name, (low, high) in LAYERED.items():
        part = scanned(
            shells.grid,
            lambda p, a=low, b=high: np.abs(3.5 * shells.depth(p) - (a + b) / 2) < (b - a) / 2,
        )
        bold += 20 * part[..., None] * response(events, name, times)
    study.add_run(
        f"sub-{label}_task-x",
        bold=bold.astype(np.float32),
        affine=shells.grid.affine,
        events=events,
    )
    if rim:
        save_image(
            study.anat(f"sub-{label}", "desc-rim_dseg.nii.gz"),
            voxelized(shells),
            shells.grid.affine,
        )


def add_colliculus(study):
    """Four runs of 9.5 cycles under an uneven coil, with 0.5% of response in 2% of noise."""
    dome, times = Colliculus(), np.arange(76) * 3.0
    grid = dome.grid
    save_image(
        study.anat("sub-01", "label-SC_mask.nii.gz"),
        np.uint8(dome.depth_mm(centers(grid)) > 0),
        grid.affine,
    )
    wave = scanned(
        grid, lambda p: (np.abs(dome.depth_mm(p) - 0.9) < 0.9) * np.exp(1j * dome.phase(p))
    )
    percent = 0.5 * (wave[..., None] * np.exp(-2j * np.pi * times / 24)).real
    coil = 10 + 0.2 * centers(grid)[..., 1:2]
    for run in range(1, 5):
        bold = coil * (100 + percent + np.random.default_rng(run).normal(0, 2, percent.shape))
        name = f"sub-01_task-wedge_run-{run}"
        study.add_run(
            name, bold=bold.astype(np.float32), affine=grid.affine, events=None, RepetitionTime=3
        )


def phase_error(out):
    """The mean size in degrees, over the top of the dome."""
    dome, points = Colliculus(), load(next(out.rglob("*desc-segmented_white.surf.gii")))
    errors = load(next(out.rglob("*stat-phase_statmap.func.gii"))) - dome.phase(points)
    return np.degrees(np.abs(np.angle(np.exp(1j * errors[dome.on_top(points)])))).mean()


def run(scratch):
    _phantoms()
    _laynii()
    _planted(scratch)
    _whole_brain(scratch)


def _phantoms():
    header(
        "Phantom, 0.7 mm",
        "Distance",
        "Equivolume",
        "Thickness (voxels)",
        "Smoothing: mean, 99% (voxels)",
    )
    for phantom in (Shells(), Folds()):
        rim, grid = voxelized(phantom), phantom.grid
        found = find_boundaries(rim, grid)
        field, starts = field_of_segmentation(found, 0), found.inner.points
        errors = [
            (depth_volumes(field, grid, model)[0] - phantom.depth(centers(grid), model))[rim == 3]
            for model in ("distance", "equivolume")
        ]
        errors.append((trace_columns(field, starts).thickness - phantom.thickness(starts)) / 0.7)
        moves = f"{found.moves.mean():.2f}, {np.percentile(found.moves, 99):.2f}"
        row(type(phantom).__name__, *(f"{np.abs(e).mean():.3f}" for e in errors), moves)


def _laynii():
    rim, layers, middle = (
        nb.load(DATA / f"laminar/sc_{n}.nii.gz") for n in ("rim", "layers", "midGM")
    )
    depth, _ = laminar_depth(np.asarray(rim.dataobj), Grid(rim.shape, rim.affine))
    gray, at_middle = (rim.get_fdata() == 3) & np.isfinite(depth), depth[middle.get_fdata() > 0]
    print(
        f"\nsc_rim: rank correlation {spearmanr(depth[gray], layers.get_fdata()[gray])[0]:.3f} "
        f"over {gray.sum() / (rim.get_fdata() == 3).sum():.1%} of gray; midGM at "
        f"{np.nanmean(at_middle):.3f}, SD {np.nanstd(at_middle):.3f}"
    )


def _planted(scratch):
    layered, dome = Study(scratch / "layered"), Study(scratch / "dome")
    add_layered(layered)
    surfmap(layered.raw, layered.out, "participant", "--no-report", "--work-dir", scratch / "work")
    for name, (low, high) in LAYERED.items():
        found = np.nanmedian(
            load(next(layered.out.rglob(f"*{name}_stat-functionalThickness*.gii")))
        )
        print(f"Functional thickness, {name}: {found:.2f} mm for {(high - low) / 3**0.5:.2f}")
    add_colliculus(dome)
    for depths in ((0, 1.8), (0.8, 0.9)):
        options = ["--structure-label", "SC", "--stimulus-period", 24, "--depth-range-mm", *depths]
        surfmap(
            dome.raw,
            dome.out,
            "participant",
            "--no-report",
            "--work-dir",
            scratch / "work",
            *options,
        )
        print(f"Phase error over {depths} mm: {phase_error(dome.out):.1f} degrees")


def _fine_segmentation(scratch):
    study, sides = Study(scratch / "fine"), [BRAIN.hemisphere(hemi) for hemi in "LR"]
    points = np.concatenate([side.pial.points for side in sides])
    grid = grid_around(points, voxel_mm=0.5, margin_mm=15)
    white, brain = (
        sum(fraction_inside(getattr(side, kind), grid, rays_per_side=1) for side in sides) > 0.5
        for kind in ("white", "pial")
    )
    labels = np.uint8(np.select([white, brain], [2, 1], 3))
    save_image(study.anat("sub-01", "dseg.nii.gz"), labels, grid.affine)
    return study


def _whole_brain(scratch):
    ribbon, surfaces = Study(scratch / "ribbon"), Study(scratch / "surfaces")
    (ribbon.preproc / "sub-0001").mkdir()
    prepared(ribbon.raw / "derivatives/freesurfer/sub-0001/mri/ribbon.mgz").symlink_to(
        BRAIN.freesurfer.absolute() / "mri/ribbon.mgz"
    )
    prepared(surfaces.preproc / "sub-0001/anat").symlink_to(
        BRAIN.surface_path("L", "pial").parent.absolute()
    )
    common = ["participant", "--no-report", "--mesh", "native", "--work-dir", scratch / "work"]
    print(
        "\nFrom ribbon.mgz: "
        f"{surfmap(ribbon.raw, ribbon.out, *common, '--anatomy', 'segmentation')}"
    )
    print(
        "From surfaces: "
        f"{surfmap(surfaces.raw, surfaces.out, *common, '--depth-model', 'distance')}"
    )
    fine = _fine_segmentation(scratch)
    print(
        "From a dseg at 0.5 mm: "
        f"{surfmap(fine.raw, fine.out, *common, '--anatomy', 'segmentation')}"
    )
    print(f"Workbench's reference job: {workbench_cost(scratch)}\n")
    header("From ribbon.mgz", "Distance to white (mm)", "Thickness: r", "Mean difference (mm)")
    for hemi in "LR":
        side = BRAIN.hemisphere(hemi)
        inner = read_surface(next(ribbon.out.rglob(f"*hemi-{hemi}_desc-segmented_white.surf.gii")))
        ours = load(next(ribbon.out.rglob(f"*hemi-{hemi}*_thickness.shape.gii")))
        ours = ours[KDTree(inner.points).query(side.white.points[side.cortex])[1]]
        theirs = nb.freesurfer.read_morph_data(
            BRAIN.freesurfer / f"surf/{hemi.lower()}h.thickness"
        )[side.cortex]
        gap = surface_distance(inner.points[::5], side.white).mean()
        row(
            hemi,
            f"{gap:.2f}",
            f"{np.corrcoef(ours, theirs)[0, 1]:.3f}",
            f"{np.abs(ours - theirs).mean():.2f}",
        )
