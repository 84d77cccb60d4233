"""The participant level for one participant."""

import fcntl
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_surfmap.dataset.description import simulation_notice
from bids_surfmap.dataset.study import Inputs
from bids_surfmap.dataset.unfinished import clear_unfinished, mark_unfinished
from bids_surfmap.formats.files import PARTIAL_PATTERN, write_text
from bids_surfmap.report.page import render_page
from bids_surfmap.workflows.participant_stages import stages
from bids_surfmap.workflows.plan import make_plan
from bids_surfmap.workflows.quality import verdicts, worst_values
from bids_surfmap.workflows.settings import Settings
from bids_surfmap.workflows.stage import (
    recorded_sections,
    viewer_steps,
)
from bids_surfmap.workflows.viewer import write_viewer

log = logging.getLogger(__name__)


def run_participant(inputs: Inputs, settings: Settings) -> None:
    name = f"sub-{inputs.label}"
    root = settings.output_dir
    folder = root / name
    plan = make_plan(inputs, settings)
    with _sole_writer(folder):
        mark_unfinished(settings, inputs.label)
        finished = []
        for stage in stages(inputs, plan, settings):
            if stage.is_due():
                log.info("%s: %s", name, stage.title)
                stage.run()
            else:
                log.info("%s: %s is up to date", name, stage.title)
            stage.run_cifti()
            finished += [] if settings.no_report else [stage]
        clear_unfinished(settings, inputs.label, {task.entities["task"] for task in plan.tasks})
        # Only now, since an early stage's maps are drawn on a later one's surfaces.
        for stage in finished:
            stage.run_drawing()
            stage.run_showing()
        page = root / f"{name}.html"
        # An earlier page is renewed even so, or it would show results that are gone.
        if not settings.no_report or page.exists():
            sections = recorded_sections(root, folder)
            banner = simulation_notice(settings.bids_dir)
            viewer = write_viewer(root, name, viewer_steps(root, [folder]), banner)
            judged = verdicts(worst_values(root, inputs.label))
            write_text(
                page, render_page(name, sections, banner=banner, verdicts=judged, viewer=viewer)
            )


@contextmanager
def _sole_writer(folder: Path) -> Iterator[None]:
    """Two jobs for one participant take turns. The lock ends with its process."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as lock:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(lock, fcntl.LOCK_EX)
            for leftover in folder.rglob(PARTIAL_PATTERN):
                leftover.unlink()
        yield
