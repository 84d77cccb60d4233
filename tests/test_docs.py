"""The manual, the parser and the public API are held to each other."""

import re
from dataclasses import fields

import bids_surfmap
from bids_surfmap.cli.options import OPTIONS
from bids_surfmap.workflows.settings import Settings
from ci.describe import ROOT, generated_files

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_generated_files_are_current():
    for path, content in generated_files().items():
        assert path.read_text() == content, "run: python -m ci.describe"


def test_every_setting_is_an_option_and_is_read():
    source = "".join(path.read_text() for path in (ROOT / "bids_surfmap").rglob("*.py"))
    names = {field.name for field in fields(Settings)} - {"bids_dir", "output_dir"}
    assert names <= {option.name for option in OPTIONS}
    assert [
        name for name in names if not re.search(rf"(settings|selection|self)\.{name}\b", source)
    ] == []


def test_the_api_page_lists_the_public_names_and_its_examples_run():
    page = (ROOT / "docs/api.md").read_text()
    assert set(re.findall(r"(?m)^\| `(\w+)", page)) == set(bids_surfmap.__all__)
    for example in re.findall(r"(?s)```python\n(.*?)```", page):
        exec(example, {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
