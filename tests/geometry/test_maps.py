"""Maps to the sphere and to the plane."""

import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.distance import pdist

from bids_surfmap import Mesh, SurfmapError, flatten, inflate
from bids_surfmap.geometry.descent import descend
from bids_surfmap.geometry.distortion import Distortion, flipped_on_sphere, log_area_ratio
from bids_surfmap.geometry.mesh import triangle_areas, triangle_normals
from bids_surfmap.geometry.spherical_map import map_to_sphere, require_sphere_topology, unfold
from tests.phantoms import ball, distance, sheet


@pytest.mark.parametrize(("mesh", "on_sphere"), [(ball(1, 2), True), (sheet(2, jitter=0.2), False)])
def test_the_distortions_gradient_matches_differences(mesh, on_sphere):
    energy = Distortion(mesh, triangle_areas(mesh), shape_weight=0.7, area_weight=1.3)
    points = mesh.points + np.random.default_rng(0).normal(0, 0.1, mesh.points.shape)
    numeric = optimize.approx_fprime(
        points.ravel(), lambda p: energy(p.reshape(-1, 3), on_sphere=on_sphere)[0]
    )
    np.testing.assert_allclose(
        energy(points, on_sphere=on_sphere)[1].ravel(), numeric, atol=1e-4, rtol=1e-3
    )


def test_descent_finds_the_bottom_of_rosenbrocks_valley():
    found = descend(
        lambda x: (optimize.rosen(x), optimize.rosen_der(x)),
        np.zeros(4),
        n_steps=100,
        first_step=0.1,
    )
    np.testing.assert_allclose(found, 1, atol=1e-4)


def test_a_bent_and_stretched_shape_maps_one_to_one_with_even_area():
    sphere = ball(1, 20)
    x, y, z = sphere.points.T
    banana = sphere.with_points(
        np.column_stack([25 * x + 45 * y**2, 80 * y, 35 * z + 4 * np.sin(9 * y)])
    )
    mapped = map_to_sphere(banana, inflate(banana)[0])
    assert not flipped_on_sphere(mapped).any()
    assert mapped.vertex_areas.sum() == pytest.approx(4 * np.pi * 100**2, rel=0.01)  # Covered once.
    assert log_area_ratio(banana, mapped).std() < 0.4


def test_flipped_triangles_are_unfolded():
    points = ball(100).points.copy()
    points[[50, 51, 700]] = points[[53, 48, 703]] + 0.1
    tangled = ball(100).with_points(points)
    assert flipped_on_sphere(tangled).any()
    assert not flipped_on_sphere(unfold(tangled)).any()


def test_what_is_no_sphere_is_named_with_its_euler_number():
    sphere = ball(10, 3)
    i, j = np.indices((8, 8)).reshape(2, -1)
    a, b, c, d = i * 8 + j, (i + 1) % 8 * 8 + j, (i + 1) % 8 * 8 + (j + 1) % 8, i * 8 + (j + 1) % 8
    for mesh, cause in (
        (Mesh(sphere.points, sphere.triangles[1:]), "open along 3 edges.* is 1,"),
        (
            Mesh(
                np.vstack([sphere.points] * 2), np.vstack([sphere.triangles, sphere.triangles + 92])
            ),
            "2 pieces.* is 4,",
        ),
        (Mesh(np.zeros((64, 3)), np.hstack([[a, b, c], [a, c, d]]).T), "handles.* is 0,"),
    ):
        with pytest.raises(SurfmapError, match=cause):
            require_sphere_topology(mesh)


def test_a_rolled_sheet_unrolls_to_its_own_distances():
    flat = sheet(15, jitter=0.2)
    x, y, _ = flat.points.T
    rolled, patch = (
        flat.with_points(np.column_stack([6 * np.sin(x / 6), y, 6 * np.cos(x / 6)])),
        (x < 2.5) | (y < 2.5),
    )
    found = flatten(rolled, patch)
    assert len(found.triangles) == patch[flat.triangles].all(axis=1).sum()
    assert (triangle_normals(found)[:, 2] > 0).all()
    some = np.unique(found.triangles)[::9]
    assert np.abs(pdist(found.points[some]) - pdist(flat.points[some])).max() < 0.3


def test_a_cap_flattens_with_little_distortion_and_a_closed_surface_not_at_all():
    sphere = ball(30, 20)
    cap = sphere.points[:, 2] > 15
    found = flatten(sphere, cap)
    ratios = triangle_areas(found) / triangle_areas(Mesh(sphere.points, found.triangles))
    assert np.abs(np.log2(ratios)).mean() < 0.1
    for patch in (cap | ~cap, distance(abs(sphere.points), (0, 0, 30)) < 9):
        with pytest.raises(SurfmapError):
            flatten(sphere, patch)
