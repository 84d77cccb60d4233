import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_surfmap.errors import UsageError
from bids_surfmap.stats.contrasts import parse_contrast

NAMES = ["a", "b", "ab", "1", "2", "left", "left hand", "tap/left", "go-fast", "2back", "x (y)"]


@pytest.mark.parametrize(
    ("expression", "weights"),
    [
        ("a-b", {"a": 1, "b": -1}),
        ("(a + b)/2 - ab", {"a": 0.5, "b": 0.5, "ab": -1}),
        ("1/4*a - -b*2", {"a": 0.25, "b": 2}),
        ("1 - 2", {"1": 1, "2": -1}),
        ("2*'1' - 0.5*2", {"1": 2, "2": -0.5}),
        ("(1 + 2)/2", {"1": 0.5, "2": 0.5}),
        ("left hand - left", {"left hand": 1, "left": -1}),
        ("tap/left/2 - go-fast", {"tap/left": 0.5, "go-fast": -1}),
        ("`left hand` + '2back' - x (y)", {"left hand": 1, "2back": 1, "x (y)": -1}),
        ("1e-1*a", {"a": 0.1}),
    ],
)
def test_weights(expression, weights):
    assert parse_contrast(expression, NAMES) == pytest.approx(weights)


@pytest.mark.parametrize(
    "expression",
    [
        "a*b",
        "2*1",
        "a/0",
        "a - a",
        "a +",
        "(a",
        "a)",
        "a b",
        "a + 3",
        "5",
        "c",
        "1e999*a",
        "(" * 999,
        "exit()",
    ],
)
def test_nonsense_is_refused(expression):
    with pytest.raises(UsageError):
        parse_contrast(expression, NAMES)


def test_a_name_that_is_also_a_difference_needs_quotes():
    with pytest.raises(UsageError, match="quotes"):
        parse_contrast("a-b", ["a", "b", "a-b"])
    assert parse_contrast("'a-b' - 'a'", ["a", "b", "a-b"]) == {"a-b": 1, "a": -1}


@settings(derandomize=True, database=None)
@given(st.dictionaries(st.sampled_from(NAMES), st.integers(-9, 9).filter(bool), min_size=1))
def test_written_weights_are_read_back(weights):
    assert parse_contrast(" + ".join(f"{w}.0 * {n}" for n, w in weights.items()), NAMES) == weights


@settings(derandomize=True, database=None, max_examples=500)
@given(st.text("ab12.e+-*/()'` _", max_size=12))
def test_any_text_gives_known_names_or_a_usage_error(text):
    try:
        assert set(parse_contrast(text, NAMES)) <= set(NAMES)
    except UsageError:
        return
