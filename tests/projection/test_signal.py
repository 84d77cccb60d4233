import numpy as np

from bids_surfmap.projection.signal import VoxelTally


def tally_of(series):
    tally = VoxelTally(len(series))
    for volume in series.T.astype(np.float32):
        tally.add(volume)
    return tally


def test_background_ripple_and_gaps_are_not_signal():
    rng = np.random.default_rng(0)
    series = rng.normal(1e-3, 1e-4, (1000, 20))
    series[:10] = rng.normal(800, 10, (10, 20))
    series[0, 5], series[1, 7], series[2], series[3] = np.nan, 0, 0, series[3] / 5
    np.testing.assert_array_equal(np.flatnonzero(tally_of(series).usable()), np.arange(3, 10))


def test_a_demeaned_series_keeps_every_voxel_that_varies():
    series = np.random.default_rng(0).normal(size=(50, 20))
    series[0] = 0
    assert not tally_of(series).has_baseline()
    assert tally_of(series).usable().sum() == 49
