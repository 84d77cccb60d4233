from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_surfmap import SurfmapError
from bids_surfmap.dataset.names import natural_order, parse_name, safe_labels, subject_path


def test_labels():
    names = ["audioVsVideo", "left hand", "tap/right", "1", "café", "../x_y", "+"]
    expected = ["audioVsVideo", "leftHand", "tapRight", "1", "cafe", "xY", "u002b"]
    assert list(safe_labels(names).values()) == expected


@pytest.mark.parametrize("names", [["go left", "go_left"], ["Face", "face"]])
def test_collisions_are_refused(names):
    with pytest.raises(SurfmapError, match="share the file label"):
        safe_labels(names)


@settings(derandomize=True, database=None)
@given(st.text(min_size=1))
def test_any_name_gives_a_file_name_that_parses_back(name):
    entities = {"sub": "01", "ses": "a", "contrast": safe_labels([name])[name]}
    path = subject_path(Path("out"), "func", "statmap.func.gii", entities)
    assert path.parent == Path("out/sub-01/ses-a/func")
    assert parse_name(path).entities == entities


def test_runs_sort_as_numbers():
    assert sorted(["run-10", "run-2", "run-01"], key=natural_order) == ["run-01", "run-2", "run-10"]
