"""Fit each run's model to its projected series."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from bids_surfmap.dataset.names import stem
from bids_surfmap.dataset.steps import fingerprint
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.gifti import stream_series
from bids_surfmap.formats.spool import Spool, open_spool
from bids_surfmap.progress import report_progress
from bids_surfmap.stats.ar1 import Ar1Model, percent_of_mean
from bids_surfmap.stats.estimate import join
from bids_surfmap.threads import chunks
from bids_surfmap.workflows.contrasts import Contrast, RunModel
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.design_stage import DesignStage
from bids_surfmap.workflows.plan import TaskPlan
from bids_surfmap.workflows.series_stage import SeriesStage

# Fixed, and not taken from --mem-mb, so that the rounding never depends on that option.
_VALUES_READ_AT_ONCE = 2_000_000
_VALUES_FITTED_AT_ONCE = 250_000


class TaskFit:
    """All the contrasts of a task, from one pass over its runs, made when first asked for."""

    def __init__(self, cortex: Cortex, task: TaskPlan, depth: int = 0) -> None:
        self.cortex, self.task, self.depth = cortex, task, depth
        self.series = [SeriesStage(cortex, plan, depth) for plan in task.runs]
        self.stages = stages = {
            plan.model: (series, DesignStage(cortex, plan.model))
            for plan, series in zip(task.runs, self.series, strict=True)
            if plan.model
        }
        # What the fit rests on whatever the mesh.
        self.data = fingerprint(
            files=[model.run.path for model in stages],
            designs=[d.made_from for _, d in stages.values()],
        )
        self.made_from = fingerprint(runs=[s.made_from for pair in stages.values() for s in pair])

    @cached_property
    def estimates(self) -> dict[str, dict[tuple[RunModel, str], Any]]:
        """By hemisphere, and by run and name of the contrast."""
        for model, (series, _) in self.stages.items():
            if not series.has_baseline():
                raise BadDataError(
                    f"{model.run.path} has a mean near zero, so percent signal change has no "
                    "meaning. Give the BOLD from before it was demeaned or standardized."
                )
        return self.cortex.each_side(self._fit_side)

    def _fit_side(self, hemi: str) -> dict[tuple[RunModel, str], Any]:
        estimates: dict[tuple[RunModel, str], Any] = {}
        for model in self.stages:
            if contrasts := [one for one in self.task.contrasts if model in one.models]:
                keys = [(model, contrast.name) for contrast in contrasts]
                estimates.update(zip(keys, self._fit_run(model, hemi, contrasts), strict=True))
        return estimates

    def _fit_run(self, model: RunModel, hemi: str, contrasts: Sequence[Contrast]) -> list[Any]:
        with open_spool(self.cortex.work_dir) as spool:
            for volume in stream_series(self.stages[model][0].paths[hemi]):
                spool.append(volume)
            return fit_spool(spool, model, contrasts, hemi)


def fit_spool(spool: Spool, model: RunModel, contrasts: Sequence[Contrast], what: str) -> list[Any]:
    """An estimate of each contrast, in percent signal change."""
    vectors = [contrast.weights(model.design) for contrast in contrasts]
    ar1, pieces = Ar1Model(model.design.matrix), []
    for part in chunks(spool.n_items, _VALUES_READ_AT_ONCE // spool.n_volumes):
        series = spool.read(items=part)
        for few in chunks(series.shape[1], _VALUES_FITTED_AT_ONCE // spool.n_volumes):
            pieces.append(ar1.fit(percent_of_mean(series[:, few]), vectors))
        report_progress(f"{stem(model.run.entities)}: fitting {what}", part.stop, spool.n_items)
    return [join(estimates) for estimates in zip(*pieces, strict=True)]
