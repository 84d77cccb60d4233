"""Which stages one participant has, and in which order."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from bids_surfmap.dataset.names import stem
from bids_surfmap.dataset.study import Inputs
from bids_surfmap.workflows.atlas_stage import AtlasStage
from bids_surfmap.workflows.auditory_clusters import AuditoryClusterStage
from bids_surfmap.workflows.auditory_stage import AuditoryStage
from bids_surfmap.workflows.column_samples import BoldSamples, effect_samples
from bids_surfmap.workflows.contrast_stage import ContrastStage
from bids_surfmap.workflows.contrasts import Contrast, RunModel
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.depth_stage import DepthStage
from bids_surfmap.workflows.effect_stage import EffectStage
from bids_surfmap.workflows.fit_stage import FitStage
from bids_surfmap.workflows.mesh_stage import MeshStage
from bids_surfmap.workflows.outdated import (
    discard_deeper,
    discard_other_fits,
    discard_other_regions,
    discard_unrenewed,
)
from bids_surfmap.workflows.plan import Plan, TaskPlan
from bids_surfmap.workflows.profile_stage import ProfileStage
from bids_surfmap.workflows.region_stage import RegionMaskStage, Regions, RegionTableStage
from bids_surfmap.workflows.residual_stage import ResidualStage
from bids_surfmap.workflows.segmented_cortex import SegmentedCortex
from bids_surfmap.workflows.settings import Settings
from bids_surfmap.workflows.sphere_stage import SphereStage
from bids_surfmap.workflows.stage import Stage
from bids_surfmap.workflows.task_fit import TaskFit
from bids_surfmap.workflows.voxel_fit import VoxelFit
from bids_surfmap.workflows.wave_stage import WaveStage


def stages(inputs: Inputs, plan: Plan, settings: Settings) -> Iterator[Stage]:
    """In the order of work. Each is made when the one before it has been run."""
    anatomies = [task.runs[0].placed.anatomy for task in plan.tasks]
    known: list[Regions] = []
    fits: list[tuple[TaskFit, Regions]] = []
    for files in filter(None, [*anatomies, inputs.alone]):
        if any(regions.cortex.files == files for regions in known):
            continue
        cortex = (SegmentedCortex if files.segmentation else Cortex)(files, inputs, settings)
        yield from _surface_stages(cortex)
        known.append(regions := Regions(cortex, settings.roi))
        yield from _region_stages(regions)
        tasks = [task for task in plan.tasks if task.runs[0].placed.anatomy == files]
        # Depth by depth, so that tasks on one grid share each operator.
        for depth in range(settings.depths + 1):
            yield from _effect_stages([t for t in tasks if t.runs[0].run.contrast], regions, depth)
            for task in (task for task in tasks if task.runs[0].run.contrast is None):
                fits.append((TaskFit(cortex, task, depth), regions))
                yield from _run_stages(*fits[-1])
        cortex.forget_weights()
        for task in tasks:
            discard_deeper(cortex, task)
    for depth in range(settings.depths + 1):
        own = {model: pair for pair in fits if pair[0].depth == depth for model in pair[0].stages}
        for name in dict.fromkeys(stem(contrast.entities) for contrast in plan.contrasts):
            yield from _contrast_stages(
                [c for c in plan.contrasts if stem(c.entities) == name], own
            )


def _surface_stages(cortex: Cortex) -> Iterator[Stage]:
    if not cortex.files.segmentation:
        yield FitStage(cortex)
    if cortex.files.surfaces and cortex.registration != "none":
        yield SphereStage(cortex)
    if cortex.has_depth:
        yield DepthStage(cortex)


def _region_stages(regions: Regions) -> Iterator[Stage]:
    cortex = regions.cortex
    yield MeshStage(regions)
    if cortex.settings.regions:
        yield (auditory := AuditoryStage(cortex))
        discard_other_regions(cortex, auditory)
    if regions.drawn:
        yield RegionMaskStage(regions)
    if regions.atlases:
        meshes = [*["native"] * bool(cortex.files.surfaces), cortex.inputs.mesh.name]
        yield from (AtlasStage(regions, name) for name in dict.fromkeys(meshes))


def _effect_stages(tasks: Sequence[TaskPlan], regions: Regions, depth: int) -> Iterator[Stage]:
    """Each contrast of a task is planned on its own, and their table waits for the last."""
    cortex = regions.cortex
    for name in dict.fromkeys(stem(task.entities) for task in tasks):
        maps = {
            task: EffectStage(cortex, task, depth) for task in tasks if stem(task.entities) == name
        }
        if not depth:
            discard_unrenewed(cortex, next(iter(maps)), list(maps.values()))
        yield from maps.values()
        if depth:
            continue
        if regions.files:
            effects = {stage.contrast: stage.paths for stage in maps.values()}
            yield RegionTableStage(
                regions, next(iter(maps)).entities, list(maps.values()), effects=effects
            )
        for task, stage in maps.items() if cortex.has_depth else ():
            samples = partial(effect_samples, cortex, task.runs)
            yield ProfileStage(regions, task, {"contrast": stage.contrast}, stage, samples)


def _run_stages(fit: TaskFit, regions: Regions) -> Iterator[Stage]:
    cortex = fit.cortex
    if not fit.depth:
        discard_unrenewed(cortex, fit.task, fit.series)
    for plan, series in zip(fit.task.runs, fit.series, strict=True):
        yield series
        if fit.depth:
            continue
        if regions.files:
            yield RegionTableStage(regions, plan.run.entities, [series], series=series.paths)
        if plan.model:
            yield fit.stages[plan.model][1]
            if not fit.task.contrasts:
                yield ResidualStage(cortex, plan.model, *fit.stages[plan.model])
    if cortex.settings.stimulus_period:
        yield (wave := WaveStage(fit))
        if cortex.has_depth and not fit.depth:
            yield ProfileStage(regions, fit.task, {}, wave, BoldSamples(fit).of_wave)
    discard_other_fits(fit)


def _contrast_stages(
    contrasts: Sequence[Contrast], known: Mapping[RunModel, tuple[TaskFit, Regions]]
) -> Iterator[Stage]:
    """For contrasts that have the same entities."""
    fits = {model: known[model][0] for contrast in contrasts for model in contrast.models}
    made = {contrast: ContrastStage(fits, contrast) for contrast in contrasts}
    yield from made.values()
    first, regions = known[contrasts[0].models[0]]
    cortex, tests = first.cortex, {c: stage for c, stage in made.items() if stage.stat == "t"}
    if first.depth or not tests:
        return
    if regions.files:
        effects = {contrast.label: stage.effect_paths for contrast, stage in tests.items()}
        yield RegionTableStage(regions, contrasts[0].entities, list(made.values()), effects=effects)
    if cortex.settings.regions and all(fit.cortex is cortex for fit in fits.values()):
        voxels = VoxelFit(AuditoryStage(cortex), fits)
        yield from (
            AuditoryClusterStage(voxels, contrast, stage) for contrast, stage in tests.items()
        )
    if cortex.has_depth and first.task.entities == contrasts[0].entities:
        samples = BoldSamples(first)
        for contrast, stage in tests.items():
            of_contrast = partial(samples.of_contrast, contrast)
            yield ProfileStage(
                regions, first.task, {"contrast": contrast.label}, stage, of_contrast
            )
