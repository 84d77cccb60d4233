"""One self-contained HTML page."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from bids_surfmap.version import __version__


@dataclass(frozen=True)
class Picture:
    """The caption says what is shown, and what bad looks like."""

    path: Path
    caption: str


@dataclass(frozen=True)
class Listing:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Section:
    title: str
    facts: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    pictures: Sequence[Picture] = ()
    listings: Sequence[Listing] = ()
    links: Sequence[Sequence[str]] = ()


def render_page(title: str, sections: Sequence[Section], *, banner: str | None = None) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bids_surfmap.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_uri"] = _data_uri
    template = environment.get_template("page.html")
    return template.render(title=title, sections=sections, banner=banner, version=__version__)


def _data_uri(path: Path) -> str:
    return "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()
