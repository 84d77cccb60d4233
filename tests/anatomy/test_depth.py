import nibabel as nb
import numpy as np
import pytest
from scipy.stats import spearmanr

from bids_surfmap import Grid, laminar_depth
from bids_surfmap.anatomy.depth.boundaries import find_boundaries
from bids_surfmap.anatomy.depth.field import field_of_segmentation, field_of_surfaces
from bids_surfmap.anatomy.depth.profiles import PROFILE_DEPTHS_MM, profile_moments
from bids_surfmap.anatomy.depth.trajectories import depth_volumes, trace_columns
from bids_surfmap.geometry.distance import nearest_triangles
from bids_surfmap.geometry.mesh import vertex_normals
from ci.benchmarks.brains import surface_distance
from tests.layers import Folds, Shells, voxelized
from tests.phantoms import ball, centered_grid, centers, distance


def test_distances_equal_the_slow_twins():
    mesh, spacing = ball(5, 4, center=(7, 7, 7)), np.array([0.5, 0.7, 0.9])
    wanted = np.ones((28, 20, 16), bool)
    found = nearest_triangles(mesh.points[mesh.triangles].astype(np.float32), spacing, wanted, 1)
    expected = surface_distance(np.argwhere(wanted) * spacing, mesh)
    assert np.percentile(np.abs(found.distance.ravel() - expected), 99) < 0.05


@pytest.mark.parametrize("phantom", [Shells(), Folds()], ids=["shells", "folds"])
def test_depth_and_thickness_against_the_closed_form(phantom):
    rim = voxelized(phantom)
    found = find_boundaries(rim, phantom.grid)
    assert found.moves.mean() < 0.3
    assert np.percentile(found.moves, 99) < 0.7
    field = field_of_segmentation(found, 0)
    for model in ("distance", "equivolume"):
        errors = depth_volumes(field, phantom.grid, model)[0] - phantom.depth(
            centers(phantom.grid), model
        )
        assert np.abs(errors[rim == 3]).mean() < 0.03
    columns = trace_columns(field, found.inner.points)
    assert np.abs(columns.thickness - phantom.thickness(found.inner.points)).mean() < 0.7 / 4
    assert (
        np.abs(phantom.depth(columns.at_fraction(0.5, "equivolume"), "equivolume") - 0.5).mean()
        < 0.04
    )


@pytest.mark.parametrize("mirror", [1, -1])
def test_the_surface_faces_the_tissue_and_specks_change_nothing(mirror):
    shells = Shells()
    rim, grid = (
        voxelized(shells),
        Grid(shells.grid.shape, np.diag([mirror, 1, 1, 1]) @ shells.grid.affine),
    )
    clean = find_boundaries(rim, grid).inner
    assert (np.vecdot(vertex_normals(clean), clean.points - (20 * mirror, 0, 0)) > 0).all()
    middle = len(rim) // 2
    rim[middle, middle, middle] = rim[2, 2, 2] = 3
    rim[middle + 11, middle, middle], rim[middle - 11, middle, middle] = 1, 2
    assert np.allclose(
        np.sort(find_boundaries(rim, grid).inner.points, 0), np.sort(clean.points, 0), atol=1e-4
    )


def test_a_drawn_patch_gets_no_wall_at_its_ends():
    grid = centered_grid((40, 30, 6), 0.5)
    x, y, _ = np.moveaxis(centers(grid), -1, 0)
    rim = np.select([np.abs(y) < 1.5, np.abs(y) > 2, y < 0], [3, 0, 2], 1) * (np.abs(x) < 6)
    depth, in_mm = laminar_depth(rim, grid)
    assert np.allclose(in_mm[rim == 3], (y + 1.5)[rim == 3], atol=0.05)
    assert np.isnan(depth[(np.abs(x) > 6) & (np.abs(y) < 1.5)]).all()


def test_banks_that_touch_are_parted_in_the_middle():
    grid = centered_grid((24, 60, 6), 0.5)
    x, y, _ = np.moveaxis(centers(grid), -1, 0)
    rim = np.select([y > 12, np.abs(x) > 2.5], [1, 2], 3)
    depth, _ = laminar_depth(rim, grid)
    deep = (rim == 3) & (y < 5)
    assert np.abs(depth - (1 - np.abs(x) / 2.5))[deep].mean() < 0.03


def test_depth_from_surfaces_goes_on_beyond_both_and_stops_at_the_facing_bank():
    pairs = [(ball(6, 16, (x, 0, 0)), ball(8, 16, (x, 0, 0))) for x in (-9, 9)]
    field = field_of_surfaces(pairs)
    points = centers(field.grid)
    expected = np.minimum(distance(points, (-9, 0, 0)), distance(points, (9, 0, 0))) - 6
    in_mm = depth_volumes(field, field.grid, "distance")[1]
    errors = np.nan_to_num(np.abs(in_mm - expected), nan=1)
    assert errors[(expected > -1.8) & (expected < 4.7)].mean() < 0.03
    assert np.isnan(in_mm[(expected < -2.1) | (expected > 5.1)]).all()
    columns = trace_columns(field, np.array([(-3.0, 0, 0), (-15, 0, 0)]))
    assert columns.outward == pytest.approx([1, 3], abs=0.3)


def test_the_moments_of_a_gaussian_profile():
    profile = np.exp(-(((PROFILE_DEPTHS_MM - 1.5) / 0.8) ** 2) / 2)
    blurred = np.convolve(profile, np.ones(3) / 3, "same")
    centroid, thickness = profile_moments(np.array([blurred, np.cos(9 * PROFILE_DEPTHS_MM)]), 0)
    assert (centroid[0], thickness[0]) == pytest.approx((1.5, 1.6), rel=0.03)
    assert np.isnan(centroid[1])


def test_against_laynii_on_its_own_rim(real_data):
    rim, layers, middle = (
        nb.load(real_data / f"laminar/sc_{name}.nii.gz") for name in ("rim", "layers", "midGM")
    )
    labels = np.asarray(rim.dataobj)
    depth, _ = laminar_depth(labels, Grid(rim.shape, rim.affine))
    gray = (labels == 3) & np.isfinite(depth)
    assert gray.sum() > 0.97 * (labels == 3).sum()
    assert spearmanr(depth[gray], layers.get_fdata()[gray])[0] >= 0.98
    assert np.nanmean(depth[middle.get_fdata() > 0]) == pytest.approx(0.5, abs=0.06)
