"""A unit of work that is redone only when what it is made from has changed."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_surfmap.dataset.names import natural_order
from bids_surfmap.dataset.steps import Staging, Step
from bids_surfmap.errors import explain
from bids_surfmap.report.bundle import Bundle
from bids_surfmap.report.page import Listing, Picture, Section
from bids_surfmap.workflows.cifti import convert_to_cifti
from bids_surfmap.workflows.notes import collect_notes
from bids_surfmap.workflows.settings import Settings

log = logging.getLogger(__name__)

# Steps that are made from a stage's files, and go when those do.
_DERIVED = ("figures", "cifti", "viewer")


@dataclass(frozen=True)
class Drawing:
    name: str
    png: bytes
    caption: str


class Stage(ABC):
    """`folder` holds its record, in log/, and its pictures, in figures/.

    `made_from` is the fingerprint of its inputs and settings. `place` orders it in the report.
    """

    def __init__(
        self, settings: Settings, folder: Path, *, name: str, title: str, place: str, made_from: str
    ) -> None:
        self.settings = settings
        self.name = name
        self.title = title
        self.made_from = made_from
        self._place = place
        self._folder = folder
        self.step = Step(settings.output_dir, folder / "log" / f"{name}.json")

    @abstractmethod
    def compute(self, staging: Staging) -> dict[str, str]:
        """Write the outputs, and return the facts to show in the report."""

    def draw(self) -> Iterator[Drawing]:
        yield from ()

    def show(self, bundle: Bundle) -> dict[str, Any]:
        """Write what the viewer needs, and describe it: a `scene` with `results` or `runs`."""
        return {}

    def methods(self) -> Sequence[str]:
        """Sentences for a paper on what `compute` did, with citations as [@key]."""
        return ()

    def known_notes(self) -> Sequence[str]:
        """Warnings that were logged while planning, and belong with this stage."""
        return ()

    def is_due(self) -> bool:
        return self.settings.overwrite or not self.step.is_done(self.made_from)

    def run(self) -> None:
        _derived(self.step, "viewer").discard()
        with self.step.writing(self.made_from) as staging, collect_notes() as notes:
            facts = self.compute(staging)
            staging.summary |= {
                "Title": self.title,
                "Place": self._place,
                "Facts": facts,
                "Methods": list(self.methods()),
                "Notes": list(dict.fromkeys([*self.known_notes(), *sorted(notes)])),
            }

    def run_cifti(self) -> None:
        step = _derived(self.step, "cifti")
        if self.settings.cifti and (self.settings.overwrite or not step.is_done(self.made_from)):
            with step.writing(self.made_from) as staging:
                convert_to_cifti(self.step, staging, self.settings.work_root / self._folder.name)
        elif step.was_made_otherwise(self.made_from):
            step.discard()

    def run_showing(self) -> None:
        if type(self).show is not Stage.show:
            self._show_once(self.made_from)

    def _show_once(self, made_from: str) -> None:
        show_once(_derived(self.step, "viewer"), made_from, self.show, self.settings)

    def run_drawing(self) -> None:
        step = _derived(self.step, "figures")
        if step.is_done(self.made_from) and not self.settings.overwrite:
            return
        drawings: list[Drawing] = []
        made_from, notes = self.made_from, []
        try:
            drawings.extend(self.draw())
        except Exception as error:  # The numbers are safe, and the next run tries again.
            notes.append(f"A figure of {self.name} could not be drawn. {explain(error)}")
            log.warning("%s", notes[-1])
            log.debug("The traceback:", exc_info=True)
            made_from = ""
        with step.writing(made_from) as staging:
            captions = {}
            for drawing in drawings:
                path = self._folder / "figures" / f"{self.name}_{drawing.name}.png"
                staging.file(path).write_bytes(drawing.png)
                captions[path.relative_to(step.root).as_posix()] = drawing.caption
            staging.summary |= {"Of": self.made_from, "Captions": captions, "Notes": notes}


def show_once(
    step: Step, made_from: str, show: Callable[[Bundle], dict[str, Any]], settings: Settings
) -> None:
    """`step` is named NAME_viewer, and its files go to viewer/ beside its log/."""
    if step.is_done(made_from) and not settings.overwrite:
        return
    start = step.path.parent.parent / "viewer" / step.path.stem.removesuffix("_viewer")
    try:
        with step.writing(made_from) as staging:
            staging.summary["Shown"] = show(Bundle(step.root, start, staging.file))
    except Exception as error:  # The numbers are safe, and the next run tries again.
        log.warning("The viewer's part of %s could not be drawn. %s", start.name, explain(error))
        log.debug("The traceback:", exc_info=True)
        step.discard()


def viewer_steps(root: Path, folders: Iterable[Path]) -> list[Step]:
    paths = [path for folder in folders for path in (folder / "log").glob("*_viewer.json")]
    return [Step(root, path) for path in sorted(paths, key=lambda path: natural_order(str(path)))]


def _derived(step: Step, kind: str) -> Step:
    return Step(step.root, step.path.with_name(f"{step.path.stem}_{kind}.json"))


def discard_with_derived(step: Step) -> None:
    for kind in _DERIVED:
        _derived(step, kind).discard()
    step.discard()


def recorded_steps(root: Path, folder: Path) -> list[Step]:
    paths = sorted((folder / "log").glob("*.json"))
    return [Step(root, path) for path in paths if path.stem.rpartition("_")[2] not in _DERIVED]


def finished_records(root: Path, folder: Path) -> list[tuple[dict[str, Any], Step]]:
    """The stages under `folder`, of this command or earlier ones, in the report's order."""
    finished = [(step.read(), step) for step in recorded_steps(root, folder)]
    finished = [(record, step) for record, step in finished if record.get("Fingerprint")]
    return sorted(finished, key=lambda pair: natural_order(pair[0]["Place"]))


def recorded_sections(root: Path, folder: Path) -> list[Section]:
    finished = finished_records(root, folder)
    return [_section(root, record, _derived(step, "figures").read()) for record, step in finished]


def _section(root: Path, record: dict[str, Any], figures: dict[str, Any]) -> Section:
    if figures.get("Of") != record["Fingerprint"]:
        figures = {"Captions": {}, "Notes": []}
    return Section(
        title=record["Title"],
        facts=list(record["Facts"].items()),
        notes=record["Notes"] + figures["Notes"],
        pictures=[
            Picture(root / name, caption)
            for name, caption in figures["Captions"].items()
            if (root / name).is_file()
        ],
        listings=[Listing(*listing) for listing in record.get("Listings", [])],
    )
