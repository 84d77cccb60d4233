import pytest

from bids_surfmap.geometry.mesh import enclosed_volume
from bids_surfmap.geometry.voxelize import fraction_inside
from tests.phantoms import ball, centered_grid, centers, distance


@pytest.mark.parametrize("degrees", [(0, 0, 0), (20, 30, 40)])
def test_a_ball_is_filled(degrees):
    mesh, grid = ball(10, center=(1, 2, 3)), centered_grid((31, 25, 21), (1, 1.25, 1.5), degrees)
    inside, radius = fraction_inside(mesh, grid), distance(centers(grid), (1, 2, 3))
    assert inside.sum() * 1.875 == pytest.approx(enclosed_volume(mesh), rel=2e-3)
    assert (inside[radius < 8.8] == 1).all()
    assert (inside[radius > 11.2] == 0).all()
