"""The participant level for one participant."""

import fcntl
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_surfmap.dataset.description import simulation_notice
from bids_surfmap.dataset.names import stem
from bids_surfmap.dataset.study import Inputs
from bids_surfmap.dataset.unfinished import clear_unfinished, mark_unfinished
from bids_surfmap.formats.files import PARTIAL_PATTERN, write_text
from bids_surfmap.report.page import render_page
from bids_surfmap.workflows.atlas_stage import AtlasStage
from bids_surfmap.workflows.auditory_clusters import AuditoryClusterStage
from bids_surfmap.workflows.auditory_stage import AuditoryStage
from bids_surfmap.workflows.contrast_stage import ContrastStage
from bids_surfmap.workflows.contrasts import Contrast, RunModel
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.effect_stage import EffectStage
from bids_surfmap.workflows.fit_stage import FitStage
from bids_surfmap.workflows.mesh_stage import MeshStage
from bids_surfmap.workflows.plan import Plan, make_plan
from bids_surfmap.workflows.region_stage import RegionMaskStage, Regions, RegionTableStage
from bids_surfmap.workflows.residual_stage import ResidualStage
from bids_surfmap.workflows.settings import Settings
from bids_surfmap.workflows.sphere_stage import SphereStage
from bids_surfmap.workflows.stage import (
    Stage,
    discard_with_derived,
    recorded_sections,
    recorded_steps,
)
from bids_surfmap.workflows.task_fit import TaskFit
from bids_surfmap.workflows.voxel_fit import VoxelFit

log = logging.getLogger(__name__)


def run_participant(inputs: Inputs, settings: Settings) -> None:
    name = f"sub-{inputs.label}"
    folder = settings.output_dir / name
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
        page = settings.output_dir / f"{name}.html"
        # An earlier page is renewed even so, or it would show results that are gone.
        if not settings.no_report or page.exists():
            sections = recorded_sections(settings.output_dir, folder)
            banner = simulation_notice(settings.bids_dir)
            write_text(page, render_page(name, sections, banner=banner))


def stages(inputs: Inputs, plan: Plan, settings: Settings) -> Iterator[Stage]:
    """In the order of work. Each is made when the one before it has been run."""
    cortex, written, tasks = None, [], plan.tasks
    fits: dict[RunModel, TaskFit] = {}
    regions_of: dict[RunModel, Regions] = {}
    effects: dict[str, list[EffectStage]] = {}
    for task in tasks:
        files = task.runs[0].placed.anatomy
        if cortex is None or cortex.files != files:
            if cortex:
                cortex.forget_weights()
            cortex = Cortex(files, inputs, settings)
            regions = Regions(cortex, settings.roi)
        if files not in written:
            written.append(files)
            yield FitStage(cortex)
            yield from (
                [SphereStage(cortex)] if files.surfaces and cortex.registration != "none" else []
            )
            yield MeshStage(cortex)
            if settings.regions:
                yield (auditory := AuditoryStage(cortex))
                _discard_outdated_clusters(auditory)
            yield from [RegionMaskStage(regions)] if regions.drawn else []
            if regions.atlases:
                meshes = ["native", inputs.mesh.name] if files.surfaces else [inputs.mesh.name]
                yield from (AtlasStage(regions, name) for name in dict.fromkeys(meshes))
        if task.runs[0].run.contrast is None:
            fit = TaskFit(cortex, task)
            fits |= dict.fromkeys(fit.stages, fit)
            regions_of |= dict.fromkeys(fit.stages, regions)
            yield from _run_stages(fit, regions)
            continue
        # Each contrast of a task is planned on its own, and their table waits for the last.
        maps = effects.setdefault(stem(task.entities), [])
        maps.append(EffectStage(cortex, task))
        yield maps[-1]
        if regions.files and len(maps) == sum(other.entities == task.entities for other in tasks):
            yield RegionTableStage(
                regions, task.entities, maps, effects={m.contrast: m.paths for m in maps}
            )
    if cortex:
        cortex.forget_weights()
    yield from _contrast_stages(plan.contrasts, fits, regions_of)


def _run_stages(fit: TaskFit, regions: Regions) -> Iterator[Stage]:
    cortex = fit.cortex
    for plan, series in zip(fit.task.runs, fit.series, strict=True):
        yield series
        if regions.files:
            yield RegionTableStage(regions, plan.run.entities, [series], series=series.paths)
        if plan.model:
            yield fit.stages[plan.model][1]
            if not fit.task.contrasts:
                yield ResidualStage(cortex, plan.model, *fit.stages[plan.model])
    if not cortex.settings.dry_run:
        _discard_outdated_contrasts(cortex, fit)


def _contrast_stages(
    contrasts: Sequence[Contrast],
    fits: Mapping[RunModel, TaskFit],
    regions: Mapping[RunModel, Regions],
) -> Iterator[Stage]:
    for task in dict.fromkeys(stem(contrast.entities) for contrast in contrasts):
        own = [contrast for contrast in contrasts if stem(contrast.entities) == task]
        made = {contrast.label: ContrastStage(fits, contrast) for contrast in own}
        yield from made.values()
        effects = {label: stage.effect_paths for label, stage in made.items() if stage.stat == "t"}
        if effects and (found := regions[own[0].models[0]]).files:
            yield RegionTableStage(found, own[0].entities, list(made.values()), effects=effects)
        used = {model: fits[model] for contrast in own for model in contrast.models}
        cortex, *others = (fit.cortex for fit in used.values())
        if cortex.settings.regions and all(other.files == cortex.files for other in others):
            voxels = VoxelFit(AuditoryStage(cortex), used)
            for contrast in own:
                if contrast.label in effects:
                    yield AuditoryClusterStage(voxels, contrast, made[contrast.label])


def _discard_outdated_contrasts(cortex: Cortex, fit: TaskFit) -> None:
    """Earlier contrasts of the same fit stay. Those of another would mislead the group level."""
    for step in recorded_steps(cortex.settings.output_dir, cortex.folder):
        made = step.read().get("Fits", {}).get(stem(fit.task.entities))
        # On another mesh, only the images and designs are shared.
        if made and (
            made["Fit"] != fit.made_from
            if made["Mesh"] == stem(cortex.mesh)
            else made["Data"] != fit.data
        ):
            log.warning(
                "%s was made from other inputs or settings, and is removed.", step.path.stem
            )
            discard_with_derived(step)


def _discard_outdated_clusters(auditory: AuditoryStage) -> None:
    for step in recorded_steps(auditory.settings.output_dir, auditory.cortex.folder):
        made_from = step.read().get("Regions", {}).get(auditory.name, auditory.made_from)
        if made_from != auditory.made_from and not auditory.settings.dry_run:
            discard_with_derived(step)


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
