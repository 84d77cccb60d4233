import numpy as np
import pytest

from bids_surfmap import fit_sinusoid
from bids_surfmap.stats.sinusoid import homomorphic_gain

TIMES = 1 + 3.0 * np.arange(76)


def test_amplitude_and_phase_are_exact_with_a_drift_and_half_a_cycle_over():
    later_s = np.array([[0.0], [6], [20]])
    series = 1000 + 0.1 * TIMES + 3 * np.cos(2 * np.pi * (TIMES - later_s) / 24)
    amplitude, coherence = fit_sinusoid(series, TIMES, period_s=24)
    assert np.allclose(amplitude, 3 * np.exp(2j * np.pi * later_s[:, 0] / 24))
    assert np.allclose(coherence, 1)


def test_coherence_is_the_correlation_with_the_fit():
    series = np.random.default_rng(0).normal(size=(1, 76)) + np.sin(2 * np.pi * TIMES / 24)
    (amplitude,), (coherence,) = fit_sinusoid(series, TIMES, period_s=24)
    pair = series[0], (amplitude * np.exp(-2j * np.pi * TIMES / 24)).real
    detrended = [x - np.polyval(np.polyfit(TIMES, x, 1), TIMES) for x in pair]
    assert coherence == pytest.approx(np.corrcoef(detrended)[0, 1])


def test_the_gain_undoes_a_coil_and_does_not_blow_up_the_background():
    mean = np.pad(np.linspace(500, 1500, 60)[None, :, None] * np.ones((30, 1, 30)), 25)
    gain = homomorphic_gain(mean + np.random.default_rng(0).normal(0, 5, mean.shape), np.ones(3))
    assert np.allclose((gain * mean)[40, 35:75, 40], 100, rtol=0.01)
    assert gain[0, 0, 0] == 0
