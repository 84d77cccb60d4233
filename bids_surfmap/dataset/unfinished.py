"""Mark a participant whose last run did not end, since their earlier maps may be out of date."""

from collections.abc import Collection
from pathlib import Path

from bids_surfmap.dataset.selection import Selection

_ALL_TASKS = "all"


def _marker(root: Path, label: str, name: str) -> Path:
    return root / f"sub-{label}" / f".unfinished_{name}"


def mark_unfinished(selection: Selection, label: str) -> None:
    if (selection.output_dir / f"sub-{label}").is_dir():
        for name in [f"task-{task}" for task in selection.task] or [_ALL_TASKS]:
            _marker(selection.output_dir, label, name).touch()


def clear_unfinished(selection: Selection, label: str, tasks: Collection[str]) -> None:
    """A run that ends is the user's last word, even if it selects less than the one that failed."""
    for name in [_ALL_TASKS, *(f"task-{task}" for task in {*tasks, *selection.task})]:
        _marker(selection.output_dir, label, name).unlink(missing_ok=True)


def is_unfinished(root: Path, label: str, task: str) -> bool:
    return any(_marker(root, label, name).exists() for name in (_ALL_TASKS, f"task-{task}"))
