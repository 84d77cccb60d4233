import numpy as np
import pytest
from scipy import ndimage

from bids_surfmap import Mesh, fit_surface
from bids_surfmap.anatomy.active_surface import fit_active_surface
from bids_surfmap.anatomy.hemisphere import Hemisphere
from bids_surfmap.anatomy.tissue import TissueMap, classify_tissue
from bids_surfmap.geometry.intersections import crossing_triangles, untangle
from ci.benchmarks.brains import RealBrain, crossing_pairs, damaged, surface_distance
from tests.phantoms import ball, centered_grid, centers, distance, sheet

GRID = centered_grid((84, 84, 84), 1.0, (10, 20, 30))
RADIUS = distance(centers(GRID), 0)


def head():
    """White to 25 mm, gray to 28, fluid, then dura as bright as gray, skull and fat."""
    layers = np.array([110.0, 70, 25, 70, 10, 200, 0])[
        np.digitize(RADIUS, [25, 28, 31.5, 33, 36, 39])
    ]
    bias = 1 + 0.3 * centers(GRID)[..., 0] / 40
    return ndimage.gaussian_filter(layers, 0.6) * bias + np.random.default_rng(0).normal(
        0, 5, GRID.shape
    )


def test_gray_matter_is_found_despite_bias_noise_and_dura():
    tissue = classify_tissue(head(), GRID, [ball(28)])
    radius = distance(centers(tissue.grid), 0)
    for side in (-1, 1):
        half = side * centers(tissue.grid)[..., 0] > 15
        assert tissue.gray[half & (abs(radius - 26.5) < 0.5)].mean() > 0.85
        assert tissue.gray[half & ((radius < 23) | (radius > 31.5))].mean() < 0.1


@pytest.mark.parametrize(("white", "pial"), [(25, 28), (23.2, 27), (26.5, 29)])
def test_a_shell_is_centered_and_the_wall_left_alone(white, pial):
    cortex = ball(1, 24).points[:, 2] < 0.9
    fitted = fit_surface(ball(white, 24), ball(pial, 24), head(), GRID, cortex=cortex)
    radius = distance(fitted.points, 0)
    assert np.abs(radius[fitted.points[:, 2] < 20] - 26.5).mean() < 0.2
    np.testing.assert_allclose(radius[~cortex], (white + pial) / 2)


def test_a_probability_map_alone_will_do():
    tissue = TissueMap(GRID, ndimage.gaussian_filter((abs(RADIUS - 26.5) < 1.5) * 1.0, 0.6))
    fitted = fit_active_surface(
        Hemisphere(ball(23.5, 24), ball(27, 24), np.ones(5762, bool)), tissue
    )
    assert np.abs(distance(fitted.points, 0) - 26.5).mean() < 0.2


def test_a_tight_sulcus_crosses_only_without_collision_handling():
    """Two banks whose gray matter has fused, and narrows to less than one bank's thickness."""

    def half_gap(points):
        return 2.6 - 1.8 * np.exp(-(points[..., 0] ** 2 + points[..., 1] ** 2) / 80)

    lower, upper = sheet(16, jitter=0.2), sheet(15.5)
    triangles = np.vstack([lower.triangles, upper.triangles[:, ::-1] + lower.n_vertices])
    flat = np.vstack([lower.points, upper.points])
    outward = np.repeat([[0, 0, 1.0], [0, 0, -1]], [lower.n_vertices, upper.n_vertices], axis=0)
    white = Mesh(flat - outward * (half_gap(flat)[:, None] + 1.2), triangles)
    given = Hemisphere(
        white, white.with_points(white.points + 3 * outward), np.ones(len(flat), bool)
    )
    grid = centered_grid((80, 80, 40), 0.5)
    level = ndimage.gaussian_filter(1.0 + (abs(centers(grid)[..., 2]) > half_gap(centers(grid))), 1)
    tissue = TissueMap(grid, 2 - level, level)

    assert crossing_pairs(given.midpoint, given.cortex) == 0
    assert crossing_pairs(fit_active_surface(given, tissue, collisions=False), given.cortex) > 20
    kept_apart = fit_active_surface(given, tissue)
    assert crossing_pairs(kept_apart, given.cortex) == 0
    assert (kept_apart.points[:, 2] * outward[:, 2]).max() < -0.3


def test_knots_are_found_and_undone_without_moving_the_rest():
    sphere, everywhere = ball(20, 20), np.ones(4002, bool)
    points = sphere.points.copy()
    points[::400] += np.random.default_rng(0).normal(0, 1.5, (11, 3))
    points[1::400] += np.random.default_rng(1).normal(0, 1.5, (11, 3))
    points[2::400] += np.random.default_rng(2).normal(0, 2.5, (10, 3))
    knotted = sphere.with_points(points)
    assert not crossing_triangles(sphere.points, sphere.triangles).any()
    assert crossing_pairs(knotted, everywhere) > 0
    mended = untangle(knotted, everywhere)
    assert crossing_pairs(mended, everywhere) == 0
    assert np.mean(distance(mended.points, points) > 0) < 0.05


def test_a_damaged_real_hemisphere_is_mended(real_data):
    brain = RealBrain("aomic")
    truth = [brain.hemisphere(hemi) for hemi in "LR"]
    given = [damaged(side, seed=7) for side in truth]
    fitted = fit_active_surface(
        given[1], classify_tissue(*brain.image("brain"), [s.pial for s in given])
    )
    assert surface_distance(fitted.points[truth[1].cortex][::20], truth[1].midpoint).mean() < 0.2
