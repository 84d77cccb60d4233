"""The installed command on real data, against known answers and nilearn."""

import shutil

import nibabel as nb
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy.spatial import KDTree

from bids_surfmap import icosahedral_sphere
from tests.phantoms import centered_grid, centers, distance, moved
from tests.studies import Study, both_sides, load, response, run_installed, save_image


def succeed(*words):
    finished = run_installed(*words)
    assert finished.returncode == 0, finished.stderr


def test_emoreg_peak(real_data, tmp_path):
    for level in ("participant", "group"):
        succeed(real_data / "emoreg", tmp_path, level, "--no-report")
    peak = pd.read_csv(next(tmp_path.rglob("*clusters.tsv")), sep="\t").iloc[0]
    assert peak.peak_t > 6
    assert distance(np.array([peak.x, peak.y, peak.z]), (7, 24, 52)) < 10
    assert peak.p_maxT < 0.05


def test_localizer(real_data, tmp_path):
    succeed(
        real_data / "localizer", tmp_path, "participant", "--contrast", "audioVsVideo=audio - video"
    )
    t = both_sides(tmp_path, "*contrast-audioVsVideo_stat-t_statmap.func.gii")
    nodes = both_sides(tmp_path, "*ld60_midthickness.surf.gii")
    for side in (-1, 1):
        peak = np.nanargmax(np.where(side * nodes[:, 0] > 0, t, np.nan))
        assert t[peak] > 7
        assert distance(nodes[peak], (side * 55, -17, 2)) < 20
    assert np.nanmin(t) < -6
    assert nodes[np.nanargmin(t), 1] < -70
    assert np.isnan(t[nodes[:, 1] > 25]).all()

    design = pd.read_csv(next(tmp_path.rglob("*_design.tsv")), sep="\t")
    series = both_sides(tmp_path, "*_bold.func.gii")[np.isfinite(t)].T.astype(float)
    fit = run_glm(100 * series / series.mean(axis=0), design.to_numpy(), noise_model="ar1")
    weights = (design.columns == "audio") * 1.0 - (design.columns == "video")
    theirs, ours = compute_contrast(*fit, weights).stat(), t[np.isfinite(t)]
    assert np.corrcoef(ours, theirs)[0, 1] > 0.995
    assert ours @ theirs / (theirs @ theirs) == pytest.approx(1, abs=0.08)


def plant(vertices, active, time_course):
    """BOLD that responds by 3% in the 2.5 mm voxels whose nearest vertex is active."""
    grid = centered_grid((64, 80, 64), 2.5, (8, 0, 5), (vertices.min(0) + vertices.max(0)) / 2)
    gap, nearest = KDTree(vertices).query(centers(grid), distance_upper_bound=2)
    bold = 1000 + 5 * np.random.default_rng(0).standard_normal(
        (*grid.shape, len(time_course)), np.float32
    )
    bold[np.isfinite(gap) & np.append(active, False)[nearest]] += 30 * time_course
    return bold.round().astype(np.int16), grid.affine


def test_planted_in_a_freesurfer_subject_comes_out_at_the_templates_place(real_data, tmp_path):
    subject, template = real_data / "freesurfer/sub-ecog", real_data / "freesurfer/fsaverage5"
    header = nb.load(subject / "mri/T1.mgz").header
    white, pial, sphere = (
        nb.freesurfer.read_geometry(subject / f"surf/lh.{n}")[0]
        for n in ("white", "pial", "sphere.reg")
    )
    middle = moved(
        header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr()), (white + pial) / 2
    )
    template_white, template_sphere = (
        nb.freesurfer.read_geometry(template / f"surf/lh.{n}")[0] for n in ("white", "sphere")
    )
    target = template_sphere[distance(template_white, (-38, -22, 58)).argmin()]
    events = [(10 + 40 * k, 20, "tap") for k in range(3)]
    bold, affine = plant(
        middle, distance(sphere, target) < 10, response(events, "tap", np.arange(64) * 2.0)
    )
    study = Study(tmp_path).add_run("sub-ecog_task-x", bold=bold, affine=affine, events=events)
    succeed(study.raw, study.out, "participant", "--fs-subjects-dir", subject.parent)

    effect = study.effect("tap", subject="sub-ecog")
    nodes = icosahedral_sphere(60).points
    strong = effect[:36002] > 1.5
    assert distance(nodes[strong].mean(axis=0), target) < 2
    assert strong[distance(nodes, target) < 7].mean() > 0.9
    assert not (effect[36002:] > 1.5).any()


@pytest.mark.parametrize(
    "options", [[], ["--mesh", "native", "--no-report"]], ids=["default", "native"]
)
def test_planted_in_aomic_with_its_own_events_and_confounds(real_data, tmp_path, options):
    raw = shutil.copytree(real_data / "aomic", tmp_path / "aomic", copy_function=shutil.copyfile)
    for folder in raw.rglob("func"):
        folder.chmod(0o755)
    subject, run = raw / "derivatives/fmriprep/sub-0001", "sub-0001_task-workingmemory_acq-seq"
    middle = load(subject / "anat/sub-0001_hemi-R_midthickness.surf.gii")
    target = middle[distance(middle, middle.mean(axis=0) + np.array([35, 30, 20])).argmin()]
    events = pd.read_csv(raw / f"sub-0001/func/{run}_events.tsv", sep="\t").iloc[:, :3].to_numpy()
    course = response(events, "active_change", np.arange(160) * 2.0)
    bold, affine = plant(middle, distance(middle, target) < 8, course)
    save_image(subject / f"func/{run}_space-T1w_desc-preproc_bold.nii", bold, affine)
    contrast = "change=active_change - passive"
    succeed(raw, tmp_path / "out", "participant", *options, "--contrast", contrast)

    t = load(next(tmp_path.rglob("*hemi-R*_contrast-change_stat-t_statmap.func.gii")))
    away = distance(
        load(next(tmp_path.glob("out/*/anat/*hemi-R_space*_midthickness.surf.gii"))), target
    )
    assert away[np.nanargmax(t)] < 8
    assert np.median(t[away < 6]) > 10
    assert np.nanmax(t[away > 14]) < 6
    assert "rot_z" in next(tmp_path.rglob("*_design.tsv")).read_text()
