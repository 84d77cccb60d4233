from itertools import product

import numpy as np
import pytest
from scipy import stats

from bids_surfmap import one_sample_test
from bids_surfmap.stats.clusters import find_clusters
from bids_surfmap.stats.distributions import t_to_z
from tests.phantoms import sheet


def plain_z(effects):
    present = np.ma.masked_invalid(effects)
    n = present.count(axis=0)
    t = (present.mean(axis=0) / present.std(axis=0, ddof=1) * np.sqrt(n)).filled()
    return stats.norm.isf(stats.t.sf(t, n - 1))


@pytest.mark.parametrize(
    ("tail", "turn"), [("two", abs), ("positive", np.positive), ("negative", np.negative)]
)
def test_matches_plain_enumeration_with_missing_data(tail, turn):
    effects = np.random.default_rng(0).normal(size=(7, 40)) + np.linspace(-3, 3, 40)
    effects[0, ::3] = np.nan
    result = one_sample_test(effects, tail=tail)
    null = [turn(plain_z(effects * np.array(s)[:, None])).max() for s in product((1, -1), repeat=7)]
    expected = np.mean(np.array(null)[:, None] >= turn(plain_z(effects)) - 1e-6, axis=0)
    np.testing.assert_allclose(result.p_max_t, expected)
    alternative = {"two": "two-sided", "positive": "greater", "negative": "less"}[tail]
    reference = stats.ttest_1samp(effects, 0, nan_policy="omit", alternative=alternative)
    np.testing.assert_allclose(result.t, reference.statistic)
    np.testing.assert_allclose(result.p_uncorrected, reference.pvalue)
    np.testing.assert_allclose(result.p_fdr, stats.false_discovery_control(reference.pvalue))


def test_thin_and_constant_nodes_are_not_tested():
    effects = np.random.default_rng(0).normal(size=(10, 4))
    effects[:2, 0], effects[:3, 1], effects[:, 2] = np.nan, np.nan, 1
    result = one_sample_test(effects)
    assert list(result.n) == [8, 7, 10, 10]
    assert list(np.isnan(result.p_max_t)) == [False, True, True, False]


def test_p_is_never_zero_and_threads_change_nothing():
    effects = np.random.default_rng(0).normal(size=(20, 5000))
    effects[:, 0] += 50
    one, two = (one_sample_test(effects, n_permutations=200, n_threads=n) for n in (1, 2))
    assert one.p_max_t[0] == 1 / 200
    np.testing.assert_array_equal(one.null_max_z, two.null_max_z)


def test_z_stays_finite_and_keeps_rising_far_in_the_tail():
    z = t_to_z(np.geomspace(1, 1e6, 4000), 300)
    assert np.isfinite(z).all()
    assert 0 < np.diff(z).min() < np.diff(z).max() < 0.08


def test_clusters_of_opposite_sign_stay_apart():
    mesh = sheet(5)
    x, y, _ = mesh.points.T
    z = np.where(
        abs(y) <= 1,
        np.select([(x == 1) | (x == 2), x == 0], [4 + x - abs(y) / 9, abs(y) - 9]),
        np.nan,
    )
    found = find_clusters(mesh, z, cluster_p=0.001, tail="two")
    assert [(tuple(mesh.points[c.peak_node]), c.n_nodes) for c in found] == [
        ((2, 0, 0), 6),
        ((0, 0, 0), 3),
    ]
