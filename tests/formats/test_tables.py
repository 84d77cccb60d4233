import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bids_surfmap import SurfmapError
from bids_surfmap.formats.tables import read_table, tsv_text
from bids_surfmap.formats.text import read_json

CLEAN = "onset\tduration\ttrial_type\n1.5\t0\tcafé au lait\n-20.25\tn/a\t01\n"
FORMS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "commas": CLEAN.replace("\t", ",").encode(),
    "decimal commas": CLEAN.replace("\t", ";").replace(".", ",").encode(),
    "padding": CLEAN.replace("\t", " \t\xa0").replace("\n", "\t\n").encode(),
    "header case": CLEAN.replace("onset", "Onset").replace("trial_type", "TRIAL TYPE").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n\t\t\n").encode(),
    "title": ("Events, run 1; onset in s\n\n" + CLEAN).encode(),
    "excel hint": ("sep=;\n" + CLEAN.replace("\t", ";")).encode(),
    "quoted": CLEAN.replace("café au lait", '"café au lait"').replace("1.5", '"1.5"').encode(),
    "decomposed": CLEAN.replace("é", "e\u0301").replace("-", "\u2212").encode(),
}


def table_of(tmp_path, content):
    path = tmp_path / "events.tsv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, known_columns=["onset", "duration", "trial_type"])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(tmp_path, form):
    table = table_of(tmp_path, FORMS[form])
    np.testing.assert_array_equal(table.numbers("onset"), [1.5, -20.25])
    np.testing.assert_array_equal(table.numbers("duration"), [0, np.nan])
    assert table.texts("trial_type") == ["café au lait", "01"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("onset\tduration\n1,234\t1\n", "line 2.*decimals or thousands"),
        ("onset\tduration\n1\t1\n12 s\t1\n", "line 3.*'12 s' is not a number"),
        ("onset\tduration\n1e999\t1\n", "not a number"),
        ("onset,duration\n1,5,2\n", "line 2 has more values"),
        ("onset\tonset\n1\t2\n", "two columns"),
        ("start\tduration\n1\t2\n", "no column 'onset'"),
        ('onset\ttrial_type\n1\t"a\n2\tb\n3\tc\n', "quote"),
        (b"PK\x03\x04\x14\0\x06\0\x08\x01\x02\x03", "not plain text"),
        ("", "empty"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, cause):
    with pytest.raises(SurfmapError, match=f"events.tsv.*{cause}"):
        table_of(tmp_path, content).numbers("onset")


@settings(derandomize=True, database=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(
        st.tuples(
            st.floats(-1e6, 1e6), st.from_regex(r'[a-z][a-z\t,;"<# ]{0,6}[a-z]', fullmatch=True)
        )
    )
)
def test_written_tables_are_read_back(tmp_path, rows):
    table = table_of(tmp_path, tsv_text(["onset", "trial_type"], rows))
    np.testing.assert_allclose(table.numbers("onset"), [row[0] for row in rows], rtol=1e-9)
    assert table.texts("trial_type") == [row[1] for row in rows]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_json_in_any_unicode_encoding(tmp_path, encoding):
    (tmp_path / "a.json").write_text('{"RepetitionTime": 2}\r\n', encoding)
    assert read_json(tmp_path / "a.json") == {"RepetitionTime": 2}


@pytest.mark.parametrize(
    "text", ['{"a": 1,}', "[1]", '{"a": 1, "a": 2}', "[" * 100_000], ids=range(4)
)
def test_broken_json_is_named(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(SurfmapError, match=r"a\.json"):
        read_json(tmp_path / "a.json")


@pytest.mark.parametrize(
    ("cells", "numeric"),
    [
        ("\uff12\uff10 \uff13\uff11 n/a", True),
        ("20 31 25 unknown ? unknown", True),
        ("0 0 low high", False),
        ("a . . b .", False),
    ],
)
def test_a_few_words_do_not_make_a_factor_of_numbers(tmp_path, cells, numeric):
    table = table_of(tmp_path, tsv_text(["onset", "age"], enumerate(cells.split())))
    assert table.looks_numeric("age") == numeric
