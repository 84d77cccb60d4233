import subprocess

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from bids_surfmap import Grid, build_projection, read_surface
from bids_surfmap.geometry.mesh import enclosed_volume
from bids_surfmap.projection.ribbon import ribbon_weights
from tests.phantoms import ball, centered_grid, centers, distance, moved, sheet
from tests.studies import load, save_image, save_surface

WHITE, PIAL = ball(14, 5), ball(17, 5, center=(0.4, -0.3, 0.2))
GRID = centered_grid((19, 16, 14), (2.2, 2.6, 3.0), (15, 25, 35))


def plain_weights(white, pial, grid, n_points=6000):
    """The slow twin: random points in each prism, each worth the Jacobian there."""
    rng = np.random.default_rng(0)
    weights = np.zeros((white.n_vertices, grid.n_voxels))
    for corners in white.triangles:
        share, depth = rng.dirichlet([1, 1, 1], n_points), rng.random((n_points, 1, 1))
        layer = white.points[corners] * (1 - depth) + pial.points[corners] * depth
        area = np.cross(layer[:, 1] - layer[:, 0], layer[:, 2] - layer[:, 0]) / 2
        across = share @ (pial.points[corners] - white.points[corners])
        volume = np.abs((area * across).sum(axis=1)) / n_points
        where = moved(np.linalg.inv(grid.affine), np.einsum("pc,pcd->pd", share, layer))
        voxels = np.ravel_multi_index(where.round().astype(int).T, grid.shape, order="F")
        for k, vertex in enumerate(corners):
            weights[vertex] += np.bincount(voxels, volume * share[:, k], grid.n_voxels)
    return weights


def test_weights_match_the_plain_twin():
    ours, plain = (
        ribbon_weights(WHITE, PIAL, GRID).matrix.toarray(),
        plain_weights(WHITE, PIAL, GRID),
    )
    assert (np.abs(ours - plain).sum(axis=1) / plain.sum(axis=1)).max() < 0.04


def test_weights_add_up_to_the_volume_between_the_surfaces():
    weights = ribbon_weights(WHITE, PIAL, GRID)
    volume = enclosed_volume(PIAL) - enclosed_volume(WHITE)
    assert weights.matrix.sum() == pytest.approx(volume, rel=1e-4)
    assert weights.totals.sum() == pytest.approx(volume, rel=1e-4)


def test_a_flat_ribbon_mixes_slices_by_their_exact_share():
    grid = centered_grid((10, 10, 4), 2.0)  # Slices meet at z = -2, 0 and 2.
    image = np.broadcast_to([1.0, 10, 100, 1000], grid.shape)
    values = build_projection(sheet(5, z=-0.5), sheet(5, z=2.25), grid).apply(image)
    np.testing.assert_allclose(values, (0.5 * 10 + 2 * 100 + 0.25 * 1000) / 2.75, rtol=1e-6)


def test_what_is_outside_the_view_or_the_mask_has_no_weight():
    grid = centered_grid((10, 10, 2), 2.0)
    projection = build_projection(sheet(20, z=1), sheet(20, z=5), grid)
    x, y, _ = sheet(20).points.T
    image = np.where(centers(grid)[..., 0] > 0, 7.0, np.nan)
    values = projection.apply(image)
    np.testing.assert_allclose(values[(x >= 0) & (x <= 10) & (abs(y) <= 10)], 7, rtol=1e-6)
    assert np.isnan(values[(x < 0) | (x > 10)]).all()
    np.testing.assert_array_equal(projection.apply(np.nan_to_num(image), mask=image > 0), values)
    np.testing.assert_allclose(projection.coverage()[(abs(x) < 9) & (abs(y) < 9)], 0.25, rtol=1e-5)


def test_touching_surfaces_still_read_their_voxel():
    values = build_projection(WHITE, WHITE, GRID).apply(np.full(GRID.shape, 3.0))
    np.testing.assert_allclose(values, 3, rtol=1e-6)


def test_the_order_and_direction_of_axes_change_nothing():
    image = nb.Nifti1Image(np.random.default_rng(0).normal(size=GRID.shape), GRID.affine)
    other = image.as_reoriented([[2, -1], [0, 1], [1, -1]])
    first, second = (
        build_projection(WHITE, PIAL, Grid(i.shape, i.affine)).apply(i.get_fdata())
        for i in (image, other)
    )
    np.testing.assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize("kind", ["effect map", "T1w", "coarse T1w"])
def test_agrees_with_workbench_on_a_real_image(real_data, wb_command, tmp_path, kind):
    derivatives = real_data / "aomic/derivatives"
    source = nb.load(derivatives / "freesurfer/sub-0001/mri/brain.mgz")
    if kind == "effect map":
        source = nb.load(next(real_data.glob("emoreg/sub-01/func/*.nii.gz")))
    image, affine, options = source.get_fdata(dtype=np.float32), source.affine, []
    if kind == "coarse T1w":
        image, affine = (
            ndimage.uniform_filter(image, 3)[::3, ::3, ::3],
            affine @ np.diag([3, 3, 3, 1]),
        )
        # Workbench's 27 points in a voxel are too few for so thin a column in so sharp an image.
        options = ["-voxel-subdiv", "7"]
    save_image(tmp_path / "image.nii", image, affine)

    stem = str(derivatives / "fmriprep/sub-0001/anat/sub-0001_hemi-L_{}.surf.gii")
    white, pial = read_surface(stem.format("smoothwm")), read_surface(stem.format("pial"))
    away = distance(white.points, white.points[70_000])
    patch = white.triangles[(away < 17)[white.triangles].all(axis=1)]  # Workbench is slow.
    kept, patch = np.unique(patch, return_inverse=True)
    paths = tmp_path / "white.surf.gii", tmp_path / "pial.surf.gii"
    for path, surface in zip(paths, (white, pial), strict=True):
        save_surface(path, surface.points[kept], patch.reshape(-1, 3))
    words = [tmp_path / "image.nii", paths[0], tmp_path / "wb.func.gii", "-ribbon-constrained"]
    subprocess.run([wb_command, "-volume-to-surface-mapping", *words, *paths, *options], check=True)

    theirs = load(tmp_path / "wb.func.gii")
    ours = build_projection(*map(read_surface, paths), Grid(image.shape, affine)).apply(image)
    compared = (theirs != 0) & (away[kept] < 15)
    assert compared.sum() > 2000
    assert np.corrcoef(ours[compared], theirs[compared])[0, 1] > 0.98
