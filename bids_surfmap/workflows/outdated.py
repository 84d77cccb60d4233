"""Remove a participant's results that do not agree with the present inputs and settings."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bids_surfmap.dataset.names import depth_entities, stem
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.plan import TaskPlan
from bids_surfmap.workflows.stage import Stage, discard_with_derived, recorded_steps
from bids_surfmap.workflows.task_fit import TaskFit

log = logging.getLogger(__name__)

Record = Mapping[str, Any]


def discard_other_regions(cortex: Cortex, auditory: Stage) -> None:
    def is_outdated(_: str, record: Record) -> bool:
        used = record.get("Regions", {}).get(auditory.name, auditory.made_from)
        return bool(used != auditory.made_from)

    _discard(cortex, is_outdated)


def discard_other_fits(fit: TaskFit) -> None:
    """Earlier contrasts of the same fit stay. Those of another would mislead the group level."""

    def is_outdated(_: str, record: Record) -> bool:
        made = record.get("Fits", {}).get(stem(fit.task.entities))
        if made and made["Mesh"] == stem(fit.cortex.mesh, depth_entities(fit.depth)):
            return bool(made["Fit"] != fit.made_from)
        # On another mesh or at another depth, only the images and designs are shared.
        return bool(made and made["Data"] != fit.data)

    _discard(fit.cortex, is_outdated)


def discard_deeper(cortex: Cortex, task: TaskPlan) -> None:
    """Layers beyond the number that --depths asks for."""
    count = cortex.settings.depths
    if count:
        _discard(cortex, lambda name, record: _layer(cortex, task, name, record) > count)


def discard_unrenewed(cortex: Cortex, task: TaskPlan, projections: Sequence[Stage]) -> None:
    """Before a task is projected in another way: its layers, sinusoid and profiles, unless this
    command makes them again."""
    settings, start = cortex.settings, stem(task.entities, cortex.mesh)

    def is_outdated(name: str, record: Record) -> bool:
        if _layer(cortex, task, name, record) and not settings.depths:
            return True
        if not name.startswith(f"{start}_") or name.startswith(f"{start}_den-"):
            return False
        is_wave = name.endswith("_wave") or name == f"{start}_laminar"
        return (is_wave and not settings.stimulus_period) or (
            name.endswith("_laminar") and not cortex.has_depth
        )

    if any(stage.step.was_made_otherwise(stage.made_from) for stage in projections):
        _discard(cortex, is_outdated)


def _layer(cortex: Cortex, task: TaskPlan, name: str, record: Record) -> int:
    """The number of the depth at which a step holds the task's data on this mesh; else 0."""
    start, _, rest = name.partition(f"_{stem(cortex.mesh)}_depth-")
    owners = [stem(task.entities), *(stem(plan.run.entities) for plan in task.runs)]
    # A combination of sessions is named after none of them.
    is_own = start in owners or stem(task.entities) in record.get("Fits", {})
    return int(rest[:2]) if is_own and rest else 0


def _discard(cortex: Cortex, is_outdated: Callable[[str, Record], bool]) -> None:
    if cortex.settings.dry_run:
        return
    for step in recorded_steps(cortex.settings.output_dir, cortex.folder):
        if is_outdated(step.path.stem, step.read()):
            log.warning(
                "%s was made from other inputs or settings, and is removed.", step.path.stem
            )
            discard_with_derived(step)
