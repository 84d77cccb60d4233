import json
from functools import cache

import nibabel as nb
import nitransforms as nt
import numpy as np
import pytest
from scipy import ndimage

from bids_surfmap import Grid
from bids_surfmap.anatomy.alignment import align_rigid
from bids_surfmap.formats.transforms import TransformFile, map_points
from bids_surfmap.geometry.voxelize import fraction_inside
from ci.benchmarks.brains import normals_of
from tests.phantoms import centered_grid, centers, distance, moved, rigid
from tests.studies import GRID, both_sides, brain, planted_bold, save_image, save_itk, save_surface

FINE = centered_grid((100, 124, 92), 1.5, center=(0, -18, 15))
RUN = "sub-01_task-x"
ERROR = rigid((3, -2, 3), (3, -3, 2))


@cache
def tissues():
    white, pial = (
        sum(fraction_inside(getattr(brain(h)[0], k), FINE) for h in "LR").clip(0, 1)
        for k in ("white", "pial")
    )
    return white, (pial - white).clip(0), ndimage.maximum_filter(pial, 5) - pial


def image(white, gray, fluid):
    values = sum(level * part for level, part in zip((white, gray, fluid), tissues(), strict=True))
    return (values + 5 + np.random.default_rng(0).normal(0, 0.02 * gray, FINE.shape)).astype(
        np.float32
    )


def add_epi(study, matrix, slices=slice(None), name=RUN, space=None):
    epi = nb.Nifti1Image(image(850, 1000, 1200), matrix @ FINE.affine).slicer[:, :, slices]
    study.add_run(
        name, space, np.repeat(epi.get_fdata(dtype=np.float32)[..., None], 2, 3), epi.affine, None
    )


def alignment_error(study, truth, start=None):
    found = json.loads(next(study.out.rglob("*hemi-L*_bold.json")).read_text())["Alignment"]
    points = brain("L")[0].white.points
    begun = points if start is None else moved(start, points)
    return distance(moved(np.array(found["Matrix"]), begun), moved(truth, points)).mean()


def fit_error(study):
    fitted = both_sides(study.out, "desc-fitted_midthickness.surf.gii")
    sides = [brain(hemi)[0] for hemi in "LR"]
    across = np.concatenate([normals_of(side.midpoint) for side in sides])
    gaps = ((fitted - np.concatenate([side.midpoint.points for side in sides])) * across).sum(
        axis=1
    )
    return np.median(gaps[np.concatenate([side.cortex for side in sides])])


def add_shrunken_surfaces(study):
    study.add_surfaces()
    for hemi in "LR":
        side = brain(hemi)[0]
        for kind in ("white", "pial"):
            points = getattr(side, kind).points - 1.2 * normals_of(side.midpoint)
            save_surface(
                study.anat("sub-01", f"hemi-{hemi}_{kind}.surf.gii"), points, side.white.triangles
            )


@pytest.mark.parametrize("source", ["desc-preproc_T1w", "label-GM_probseg"])
def test_the_fit_recenters_the_projection_and_keeps_the_boundaries(study, source):
    add_shrunken_surfaces(study)
    values = image(110, 70, 25) if "T1w" in source else tissues()[1]
    save_image(study.anat("sub-01", f"{source}.nii"), values, FINE.affine)
    save_image(
        study.func(RUN, "space-T1w_contrast-a_stat-effect_statmap.nii"),
        1 + tissues()[1],
        FINE.affine,
    )
    study.succeed("participant", "--mesh", "ld14", "--fit", "midpoint")
    before, white = np.nanmean(study.effect()), both_sides(study.out, "*ld14_white.surf.gii")
    assert fit_error(study) == pytest.approx(-1.2, abs=0.01)

    study.succeed("participant", "--mesh", "ld14", report=True)
    assert abs(fit_error(study)) < 0.3
    assert np.nanmean(study.effect()) > before + 0.1
    np.testing.assert_array_equal(both_sides(study.out, "*ld14_white.surf.gii"), white)
    page = (study.out / "sub-01.html").read_text()
    assert "Intersecting triangles" in page
    assert "could not be drawn" not in page


def test_a_shift_is_measured_from_the_white_surface(study):
    study.add_people(1).succeed("participant", "--fit", "shift", "--shift-mm", "2")
    fitted, side = both_sides(study.out, "desc-fitted_midthickness.surf.gii"), brain("L")[0]
    np.testing.assert_allclose(
        distance(fitted[:1962], side.white.points)[np.abs(side.white.points[:, 0]) > 45],
        2,
        atol=1e-4,
    )


def test_an_image_that_cannot_guide_the_fit(study):
    study.add_people(1).run("participant", "--fit", "active").refused(66, "T1w", "--fit midpoint")
    path = study.anat("sub-01", "desc-preproc_T1w.nii")
    save_image(path, image(110, 70, 25), rigid(shift=(300, 0, 0)) @ FINE.affine)
    study.run("participant", "--fit", "active").refused(65, path.name, "outside")
    assert "midpoint is kept" in study.succeed().messages
    save_image(path, np.random.default_rng(0).uniform(0, 100, FINE.shape), FINE.affine)
    assert "midpoint is kept" in study.succeed().messages
    assert abs(fit_error(study)) < 1e-4
    study.add_run(space="MNI152Lin")
    study.run("participant", "--anatomy", "template", "--fit", "active").refused(
        64, "needs the subject's surfaces"
    )


def test_a_run_with_no_transform_is_aligned_unasked(study):
    add_epi(study.add_surfaces(), ERROR)
    study.run("participant", "--align", "none").refused(66, "from-boldref_to-T1w")
    study.succeed(report=True)
    assert alignment_error(study, ERROR) < 0.3


def test_lost_signal_and_bright_fluid_do_not_draw_the_surfaces_away():
    sides, height = [brain(hemi)[0] for hemi in "LR"], centers(FINE)[..., 2]
    above = ndimage.maximum_filter(tissues()[2], 9) * (sum(tissues()) < 0.5) * (height > 10)
    epi = ndimage.gaussian_filter(image(900, 1000, 1100) + 1200 * above, 1.3)
    epi *= 1 / (1 + np.exp(-(height - 5) / 5))
    found = align_rigid(sides, epi, Grid(FINE.shape, ERROR @ FINE.affine))
    points = sides[0].white.points
    assert distance(moved(found.matrix, points), moved(ERROR, points)).mean() < 1
    # No rigid move turns an image that is back to front into this brain.
    assert not align_rigid(sides, epi[:, ::-1], FINE).accepted


def test_a_slab_starts_from_the_sessions_own_image(study):
    far = rigid((6, 0, -4), (18, -22, 14))
    add_epi(study.add_surfaces(), far, slice(40, 52), "sub-01_ses-2_task-x")
    save_image(
        study.path(study.raw, "sub-01_ses-2", "anat", "inplaneT1.nii"),
        image(110, 70, 25),
        far @ FINE.affine,
    )
    study.succeed()
    assert alignment_error(study, far) < 0.5  # Over the whole brain, far beyond the slab.


def test_an_alignment_without_contrast_is_rejected(study):
    outcome = study.add_people(1).succeed("participant", "--align", "rigid")
    assert "alignment is rejected" in outcome.messages
    assert alignment_error(study, np.eye(4)) == 0
    study.assert_planted()


@pytest.mark.parametrize(("kind", "extension"), [("fsl", "mat"), ("afni", "1D"), ("fs", "lta")])
def test_other_tools_transforms(study, kind, extension):
    turn, t1w = rigid((25, -20, 35), (12, -30, 18)), study.anat("sub-01", "desc-preproc_T1w.nii")
    study.add_surfaces().add_run(space=None, affine=turn @ GRID.affine)
    save_image(t1w, np.ones((9, 8, 7), np.float32), FINE.affine)
    path = study.func(RUN, f"from-boldref_to-T1w_mode-image_xfm.{extension}")
    bold = nb.load(study.func(RUN, "desc-preproc_bold.nii")).slicer[..., 0]
    nt.Affine(turn, reference=t1w).to_filename(path, fmt=kind, moving=bold)
    study.succeed("participant", "--align", "none", "--fit", "midpoint")
    study.assert_planted()


def test_real_transform_files_agree_and_an_lta_overrules_its_name(real_data, tmp_path):
    stem, points = (
        real_data / "formats/transforms/from-fsnative_to-bold_mode-image",
        brain("L")[0].white.points,
    )
    expected = map_points(TransformFile(stem.with_suffix(".tfm")), points)
    bold, t1 = tmp_path / "bold.nii", tmp_path / "t1.nii"
    save_image(
        bold,
        np.ones((64, 64, 34), np.uint8),
        np.array([[-3.125, 0, 0, 101], [0, 3.125, 0, -72], [0, 0, 4, -99], [0, 0, 0, 1]]),
    )
    save_image(
        t1,
        np.ones((256,) * 3, np.uint8),
        np.array([[-1, 0, 0, 127], [0, 0, 1, -133], [0, -1, 0, 127], [0, 0, 0, 1.0]]),
    )
    for extension, inverted in ((".lta", False), (".lta", True), (".fsl", False)):
        found = map_points(TransformFile(stem.with_suffix(extension), inverted, t1, bold), points)
        np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_distortion_field_bends_the_surfaces(study):
    def bend(points):
        return np.stack(
            [0 * points[..., 0], 22 + 0.1 * points[..., 2], 0 * points[..., 0]], axis=-1
        )

    field = centered_grid((30, 32, 28), 9.0)
    vectors = nb.Nifti1Image((bend(centers(field)) * (-1, -1, 1))[:, :, :, None], field.affine)
    vectors.header.set_intent("vector")
    shifted = rigid(shift=(0, 24, 0)) @ GRID.affine
    points = centers(GRID) + np.array([0, 24, 0])
    study.add_surfaces().add_run(
        space=None, bold=planted_bold(points=points - bend(points)), affine=shifted
    )
    save_itk(study.func(RUN, "from-boldref_to-T1w_mode-image_xfm.txt"), np.eye(4))
    nb.save(vectors, study.func(RUN, "from-bold_to-boldref_mode-image_desc-sdc_xfm.nii.gz"))
    study.succeed("participant", "--align", "none")
    study.assert_planted()
