import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, signal, stats

from bids_surfmap import SurfmapError, fit_ar1
from bids_surfmap.stats.ar1 import Ar1Model
from bids_surfmap.stats.design import Events, build_design
from bids_surfmap.stats.estimate import Estimate, fixed_effects


def block_design(n=120):
    onsets = np.arange(10, 2 * n - 20, 40.0)
    events = Events(onsets, np.full(len(onsets), 20.0), ("a",) * len(onsets))
    motion = {f"m{k}": np.random.default_rng(k).normal(size=n).cumsum() for k in range(6)}
    design = build_design(np.arange(n) * 2.0, events, motion, high_pass_hz=1 / 128)
    return design.matrix, design.vector({"a": 1})


def noise(rho, count, n=120):
    white = np.random.default_rng(0).normal(size=(count, n + 50))
    return signal.lfilter([1], [1, -rho], white)[:, 50:]


def test_is_exact_generalized_least_squares():
    """One rho near the true one must explain the effect and its variance, in statsmodels."""
    design, contrast = block_design(400)
    series = 100 + noise(0.5, 2, 400) + design[:, 0]
    ours = fit_ar1(series, design, contrast)
    lags = np.abs(np.subtract.outer(np.arange(400), np.arange(400)))
    for vertex, values in enumerate(series):

        def theirs(rho, values=values):
            return sm.GLS(values, design, sigma=rho**lags).fit()

        variance = ours.variance[vertex]
        rho = optimize.brentq(
            lambda r, v=variance, fit=theirs: fit(r).bse[0] ** 2 - v, 0.3, 0.7, xtol=1e-9
        )
        assert ours.effect[vertex] == pytest.approx(theirs(rho).params[0], rel=1e-7)
        assert ours.dof[vertex] == theirs(rho).df_resid
        rows = np.eye(design.shape[1])[:3]
        (joint,) = Ar1Model(design).fit(series.T, [rows])
        assert joint.f[vertex] == pytest.approx(theirs(rho).f_test(rows).fvalue, rel=1e-6)


@pytest.mark.parametrize("rho", [0, 0.3, 0.6])
def test_false_positives_are_near_five_percent(rho):
    estimate = fit_ar1(noise(rho, 20_000), *block_design())
    assert 0.04 < np.mean(np.abs(estimate.z) > stats.norm.isf(0.025)) < 0.065


def test_missing_and_constant_series_give_nan():
    series = 100 + noise(0.2, 3)
    series[0, 7], series[1] = np.nan, 100
    assert list(np.isnan(fit_ar1(series, *block_design()).t)) == [True, True, False]
    assert np.isnan(fit_ar1(series[:1], *block_design()).t).all()


def test_a_repeated_confound_changes_nothing_but_a_repeated_condition_is_refused():
    (design, contrast), series = block_design(), noise(0.3, 5)
    twice = fit_ar1(series, np.column_stack([design, design[:, 3]]), np.append(contrast, 0))
    np.testing.assert_allclose(twice.t, fit_ar1(series, design, contrast).t)
    with pytest.raises(SurfmapError, match="cannot be estimated"):
        fit_ar1(series, np.column_stack([design, design[:, 0]]), np.append(contrast, 0))


def test_fixed_effects_by_hand():
    nan = np.nan
    first = Estimate(np.array([1, 1, nan]), np.array([1, 1, nan]), np.array([10, 10, nan]))
    second = Estimate(np.array([5, nan, nan]), np.array([3, nan, nan]), np.array([20, nan, nan]))
    combined = fixed_effects([first, second])
    np.testing.assert_allclose(combined.effect, [2, 1, nan])
    np.testing.assert_allclose(combined.variance, [0.75, 1, nan])
    np.testing.assert_allclose(combined.dof, [30, 10, nan])
