import numpy as np
import pytest

from bids_surfmap import Mesh, SurfmapError, icosahedral_sphere
from bids_surfmap.geometry.mesh import unit
from bids_surfmap.geometry.sphere import centered_sphere, interpolation_matrix, share_matrix
from tests.phantoms import ball, moved, rigid


def uneven_sphere(divisions):
    """Vertices crowded to one side, as registration leaves them."""
    sphere = icosahedral_sphere(divisions)
    points = moved(rigid((20, 35, 50), (40, 0, 0)), sphere.points * (1, 2.5, 1))
    return sphere.with_points(unit(points) * 100)


def test_interpolated_points_lie_on_each_nodes_ray():
    source, target = uneven_sphere(15), icosahedral_sphere(11)
    matrix = interpolation_matrix(source, target)
    assert matrix.min() >= 0
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    np.testing.assert_allclose(unit(matrix @ source.points), unit(target.points), atol=1e-6)


@pytest.mark.parametrize("divisions", [3, 12, 24])
def test_shares_skip_nothing_and_stay_in_place(divisions):
    source, target = uneven_sphere(25), icosahedral_sphere(divisions)
    shares = share_matrix(source, target)
    np.testing.assert_allclose(shares.sum(axis=0), 1)
    areas = shares @ source.vertex_areas
    assert areas.min() > 0
    middle = unit(shares @ (source.points * source.vertex_areas[:, None]))
    assert np.linalg.norm(middle - unit(target.points), axis=1).max() < 0.15 * 1.1 / divisions


def test_an_offset_sphere_is_centered():
    found = centered_sphere(ball(50, center=(3, -18, 40)))
    np.testing.assert_allclose(found.points, ball(100).points, atol=1e-8)


def test_what_is_no_whole_sphere_is_refused():
    sphere = ball(100)
    with pytest.raises(SurfmapError, match="not a sphere"):
        centered_sphere(sphere.with_points(sphere.points * (1, 1.5, 1)))
    with pytest.raises(SurfmapError, match="holes"):
        interpolation_matrix(Mesh(sphere.points, sphere.triangles[200:]), ball(100, 7))
