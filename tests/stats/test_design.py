import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix

from bids_surfmap.stats.design import ColumnSpace, Events, build_design
from bids_surfmap.stats.hrf import event_response

TIMES = np.arange(100) * 2.0 + 0.9


def test_matches_nilearn():
    events = Events(np.array([4.3, 50, 101.7, 150]), np.array([12, 3, 20, 0.8]), tuple("abab"))
    table = {"onset": events.onsets_s, "duration": events.durations_s, "trial_type": list("abab")}
    theirs = make_first_level_design_matrix(
        TIMES, pd.DataFrame(table), "spm", high_pass=0.01, oversampling=500
    )
    ours = build_design(TIMES, events, {}, high_pass_hz=0.01)
    assert list(ours.columns)[:5] == list(theirs.columns)[:5]
    drifts = [name for name in theirs.columns if name in ours.columns]
    np.testing.assert_allclose(
        ours.matrix[:, [ours.columns.index(n) for n in drifts]], theirs[drifts], atol=4e-3
    )


def test_a_block_levels_off_at_one_and_an_impulse_has_unit_area():
    times = np.arange(0, 200, 0.01)
    assert event_response(np.zeros(1), np.array([150.0]), times)[10_000] == pytest.approx(1)
    assert event_response(np.zeros(1), np.zeros(1), times).sum() * 0.01 == pytest.approx(1)


def test_a_condition_keeps_its_name_and_one_outside_the_run_is_dropped():
    events = Events(np.array([10.0, 500]), np.ones(2), ("constant", "late"))
    design = build_design(TIMES, events, {"flat": np.ones(100)}, high_pass_hz=0)
    assert (design.columns, design.conditions) == (("constant", "constant_"), ("constant",))


def test_redundant_columns_block_only_the_contrasts_that_part_them():
    a, b, c = np.random.default_rng(0).normal(size=(3, 30))
    space = ColumnSpace.of(np.column_stack([a, b, 1e9 * c, b]))
    assert space.dof == 27
    assert list(space.entangled_columns(np.array([1.0, 0, 0, 0]))) == []
    assert list(space.entangled_columns(np.array([0.0, 1, 0, 1]))) == []
    assert list(space.entangled_columns(np.array([1.0, -1, 0, 0]))) == [1, 3]
