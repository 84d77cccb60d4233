"""Each form of anatomy leads to the planted place, or to a clear refusal."""

import json
import shutil

import nibabel as nb
import numpy as np
import pytest

from tests.phantoms import centered_grid, centers, moved, rigid
from tests.studies import (
    GRID,
    both_sides,
    brain,
    planted_bold,
    prepared,
    save_itk,
    save_itk_composite,
    save_json,
    save_map,
    save_surface,
)  # fmt: skip

TURN = rigid((25, -20, 35), (12, -30, 18))


def add_freesurfer(folder, matrix):
    """The brain, moved by `matrix`, as reconstructed from an oblique scan."""
    grid = centered_grid((8, 8, 8), 1.0, (30, 10, -20), center=(4, -9, 22))
    volume = nb.MGHImage(np.ones(grid.shape, np.uint8), grid.affine)
    nb.save(volume, prepared(folder / "mri/orig.mgz"))
    to_stored = volume.header.get_vox2ras_tkr() @ np.linalg.inv(grid.affine) @ matrix
    for hemi in "LR":
        side, sphere = brain(hemi)
        shapes = {
            "white": moved(to_stored, side.white.points),
            "pial": moved(to_stored, side.pial.points),
        }
        for name, points in (shapes | {"sphere.reg": sphere.points}).items():
            path = prepared(folder / f"surf/{hemi.lower()}h.{name}")
            nb.freesurfer.write_geometry(path, points, sphere.triangles)


def anatomy_used(study):
    sidecar = next(study.out.rglob("*hemi-L*_bold.json"))
    return json.loads(sidecar.read_text())["Settings"]["Anatomy"]


@pytest.mark.parametrize(
    ("white", "sphere"),
    [("smoothwm", "desc-reg_sphere"), ("desc-preproc_white", "space-fsaverage_desc-reg_sphere")],
)
def test_old_and_new_names_among_decoys(study, white, sphere):
    study.add_surfaces(matrix=TURN, white=white, sphere=sphere).add_run(affine=TURN @ GRID.affine)
    side, ball = brain("L")
    for decoy in (
        "sphere",
        "space-fsLR_desc-reg_sphere",
        "space-fsLR_den-32k_white",
        "desc-x_pial",
    ):
        save_surface(
            study.anat("sub-01", f"hemi-L_{decoy}.surf.gii"), -side.pial.points, ball.triangles
        )
    study.succeed()
    study.assert_planted("a", "a")
    study.assert_planted("b", "b")


@pytest.mark.parametrize(
    "place", ["fmriprep/sourcedata/freesurfer/sub-01", "freesurfer/01", "fastsurfer/sub-01_ses-pre"]
)
@pytest.mark.parametrize("inverse", [False, True])
def test_freesurfer_folder_with_a_large_rotation(study, place, inverse):
    add_freesurfer(study.raw / "derivatives" / place, TURN)
    name, matrix = (
        ("from-fsnative_to-T1w", TURN) if inverse else ("from-T1w_to-fsnative", np.linalg.inv(TURN))
    )
    save_itk(study.anat("sub-01", f"{name}_mode-image_xfm.txt"), matrix)
    study.add_run().succeed()
    study.assert_planted()


def test_the_sphere_comes_from_freesurfer_when_fmriprep_has_none(study):
    study.add_surfaces(sphere=None).add_run()
    add_freesurfer(study.raw / "derivatives/freesurfer/sub-01", np.eye(4))
    study.succeed()
    study.assert_planted()


def test_mni_bold_is_read_through_the_warp(study):
    def bend(points):
        return np.stack([0 * points[..., 0], 8 + 0.1 * points[..., 2], 0 * points[..., 0]], axis=-1)

    space, field = "MNI152NLin2009cAsym", centered_grid((30, 26, 22), (9, 10, 12), (10, 20, 30))
    save_itk_composite(
        study.anat("sub-01", f"from-{space}_to-T1w_mode-image_xfm.h5"), TURN, field, bend
    )
    save_itk_composite(
        study.anat("sub-01", f"from-T1w_to-{space}_mode-image_xfm.h5"), np.eye(4), field, bend
    )
    bold = planted_bold(points=centers(GRID) - bend(centers(GRID)))
    study.add_surfaces().add_run(space=space, bold=bold, affine=TURN @ GRID.affine).succeed()
    study.assert_planted()
    assert anatomy_used(study) == "subject"


def test_bold_in_its_own_space(study):
    save_itk(study.func("sub-01_task-x", "from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"), TURN)
    study.add_surfaces().add_run(space=None, affine=TURN @ GRID.affine).succeed()
    study.assert_planted()


@pytest.mark.parametrize("space", ["run", "session"])
def test_bold_that_reaches_the_t1w_through_its_sessions_reference(study, space):
    half = np.eye(4)[[1, 2, 0, 3]]
    save_itk(study.func("sub-01", "from-session_to-T1w_mode-image_desc-coreg_xfm.txt"), half)
    to_run = study.func("sub-01_task-x", "from-run_to-session_mode-image_desc-coreg_xfm.txt")
    save_itk(to_run, TURN @ half.T)
    affine = (TURN if space == "run" else half) @ GRID.affine
    study.add_surfaces().add_run(space=space, affine=affine)
    study.succeed("participant", "--align", "none")
    study.assert_planted()


def test_a_surface_left_in_freesurfers_frame_is_warned_of(study):
    assert "FreeSurfer's frame" not in study.add_surfaces().add_run().succeed().messages
    white = nb.load(path := study.anat("sub-01", "hemi-L_white.surf.gii"))
    white.darrays[0].meta.update(VolGeomC_R="3.0", VolGeomC_A="-4.0", VolGeomC_S="0")
    nb.save(white, path)
    assert "FreeSurfer's frame, 5 mm away" in study.succeed().messages


def test_t1w_space_is_preferred(study):
    study.add_surfaces().add_run(
        space="MNI152NLin6Asym", bold=planted_bold(spots={})
    ).add_run().succeed()
    study.assert_planted()


def test_without_surfaces_the_template_serves_mni_data_only(study):
    study.add_run().run().refused(66, "no white and pial surfaces", "--fs-subjects-dir")
    study.add_run(space="MNI152Lin").succeed()
    study.assert_planted()
    assert anatomy_used(study) == "template"
    study.run("participant", "--anatomy", "subject").refused(66, "no white and pial")


def test_surfaces_with_no_way_to_mni_give_way_to_the_template_with_a_warning(study):
    outcome = study.add_surfaces(matrix=TURN).add_run(space="MNI152Lin").succeed()
    assert "from-MNI152Lin_to-T1w" in outcome.messages
    study.assert_planted()


def test_each_session_has_its_own_anatomy_or_must_be_given_one(study):
    study.add_surfaces("sub-01_ses-a").add_run("sub-01_ses-a_task-x")
    study.add_surfaces("sub-01_ses-b", TURN).add_run(
        "sub-01_ses-b_task-x", affine=TURN @ GRID.affine
    )
    study.succeed()
    study.assert_planted(subject="sub-01/ses-a")
    study.assert_planted(subject="sub-01/ses-b")
    study.add_run("sub-01_ses-c_task-x").run().refused(65, "ses-a", "ses-b", "--anat-session")
    study.succeed("participant", "--session-label", "c", "--anat-session", "a")
    study.assert_planted(subject="sub-01/ses-c")


def test_the_subjects_cortex_mask_sets_the_medial_wall(study):
    mask = brain("L")[0].white.points[:, 1] < 0
    for hemi in "LR":
        save_map(study.anat("sub-01", f"hemi-{hemi}_desc-cortex_mask.label.gii"), mask)
    study.add_surfaces().add_run().succeed("participant", "--mesh", "native")
    np.testing.assert_array_equal(np.isfinite(study.effect()), np.tile(mask, 2))
    np.testing.assert_array_equal(
        both_sides(study.out, "*coverage_mask.shape.gii") > 0, np.tile(mask, 2)
    )


def test_surfaces_that_miss_the_volume(study):
    study.add_surfaces(matrix=rigid(shift=(400, 0, 0))).add_run()
    study.run().refused(
        65, "desc-preproc_bold.nii has no data where the surfaces are", "pial.surf.gii"
    )


def test_white_and_pial_that_do_not_match(study):
    study.add_surfaces().add_run()
    shutil.copy(
        study.anat("sub-01", "hemi-R_pial.surf.gii"), study.anat("sub-01", "hemi-L_pial.surf.gii")
    )
    study.run().refused(65, "hemi-L_white.surf.gii", "hemi-L_pial.surf.gii", "do not match")


def test_two_pipelines_are_listed_but_our_own_output_is_no_input(study):
    study.add_surfaces().add_run()
    other = shutil.copytree(study.preproc, study.preproc.with_name("other"))
    study.run().refused(65, study.preproc, other, "--derivatives")
    study.succeed("participant", "--derivatives", other)
    save_json(other / "dataset_description.json", {"GeneratedBy": [{"Name": "bids-surfmap"}]})
    study.succeed()


def test_another_sessions_surfaces_are_not_taken_to_be_in_register(study):
    study.add_surfaces("sub-01_ses-a").add_surfaces("sub-01_ses-b", TURN)
    study.add_run("sub-01_ses-b_task-x", affine=TURN @ GRID.affine)
    study.run("participant", "--anat-session", "a").refused(66, "own session", "--align rigid")


def test_a_filter_for_merged_scans_keeps_their_transform(study, tmp_path):
    add_freesurfer(study.raw / "derivatives/freesurfer/sub-01", TURN)
    save_itk(study.anat("sub-01", "from-fsnative_to-T1w_mode-image_xfm.txt"), TURN)
    save_json(tmp_path / "f.json", {"t1w": {"run": [1, 2]}})
    study.add_run().succeed("participant", "--bids-filter-file", tmp_path / "f.json")
    study.assert_planted()


def test_unrelated_freesurfer_folders_change_nothing(study, tmp_path):
    study.add_people(1).succeed(out=tmp_path / "clean")
    for hemi in "lr":
        label = study.raw / f"derivatives/freesurfer/sub-01/label/{hemi}h.cortex.label"
        prepared(label).write_text("#\n1\n5 0 0 0 0\n")
    (study.raw / "derivatives/fastsurfer/sub-01").mkdir(parents=True)
    study.succeed()
    np.testing.assert_array_equal(study.effect(), study.effect(out=tmp_path / "clean"))
    study.run(out=study.raw / "derivatives/freesurfer").refused(73, "another program's")


def test_half_a_pair_of_gifti_surfaces_gives_way_to_freesurfers(study):
    study.add_surfaces(matrix=TURN).add_run()
    add_freesurfer(study.raw / "derivatives/freesurfer/sub-01", np.eye(4))
    for path in study.preproc.rglob("*_pial.surf.gii"):
        path.unlink()
    study.succeed()
    study.assert_planted()
