"""Fit each run's model to its projected series, and combine the runs of a task."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_surfmap.anatomy.hemisphere import HEMISPHERES
from bids_surfmap.dataset.names import sidecar_path, stem, subject_path, without
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.gifti import read_map, stream_series, write_map
from bids_surfmap.formats.spool import open_spool
from bids_surfmap.formats.tables import tsv_text
from bids_surfmap.formats.text import read_json
from bids_surfmap.progress import report_progress
from bids_surfmap.report.plots import design_figure
from bids_surfmap.report.scales import signed_scale
from bids_surfmap.stats.ar1 import Ar1Model, percent_of_mean
from bids_surfmap.stats.estimate import Estimate, JointEstimate, fixed_effects, join
from bids_surfmap.threads import chunks
from bids_surfmap.workflows.contrasts import Contrast, RunModel
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.plan import TaskPlan
from bids_surfmap.workflows.series_stage import SeriesStage
from bids_surfmap.workflows.settings import Settings
from bids_surfmap.workflows.stage import Drawing, Stage

# Fixed, and not taken from --mem-mb, so that the rounding never depends on that option.
_VALUES_READ_AT_ONCE = 2_000_000
_VALUES_FITTED_AT_ONCE = 250_000
_SHOWN_T = 3.1
_UNITS = {"effect": "percent signal change", "variance": "squared percent signal change"}


def model_settings(settings: Settings, models: Sequence[RunModel]) -> dict[str, Any]:
    return {
        "HRF": settings.hrf,
        "Modulators": list(settings.modulate),
        "ScrubFD": settings.scrub_fd,
        "Noise": "AR(1)",
        "HighPassHz": settings.high_pass,
        "RepetitionTimeOption": settings.repetition_time,
        "SliceTimeRefOption": settings.slice_time_ref,
        "Confounds": sorted({entry for model in models for entry in model.confounds}),
    }


class DesignStage(Stage):
    def __init__(self, cortex: Cortex, model: RunModel) -> None:
        self._cortex, self._model = cortex, model
        entities = model.run.entities
        self.path = subject_path(cortex.settings.output_dir, "func", "design.tsv", entities)
        self._text = tsv_text(model.design.columns, model.design.matrix.tolist())
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(entities)}_design",
            title=f"Design {stem(without(entities, 'sub'))}",
            place=f"1 {stem(without(entities, 'run'))} 0 {entities.get('run')} 1",
            made_from=fingerprint(
                design=self._text, model=model_settings(cortex.settings, [model])
            ),
        )

    def methods(self) -> Sequence[str]:
        cutoff = self.settings.high_pass
        drifts = f"cosine drifts below {cutoff:.3g} Hz" if cutoff else "no drifts"
        confounds = ", ".join(self._model.confounds)
        if self.settings.scrub_fd:
            confounds += f", and each volume that moved over {self.settings.scrub_fd:g} mm"
        modulated = "".join(f", modulated by {name}" for name in self.settings.modulate)
        return [
            "Each node's series was scaled to percent of its mean and fitted by generalized least "
            "squares with bias-corrected AR(1) noise [@worsley]. The design held the conditions, "
            f"with the response model {self.settings.hrf}{modulated}, {drifts}, and these "
            f"confounds: {confounds}."
        ]

    def known_notes(self) -> Sequence[str]:
        return self._model.notes

    def compute(self, staging: Staging) -> dict[str, str]:
        model, design = self._model, self._model.design
        confounds = None if tuple(model.confounds) == ("none",) else model.run.confounds
        sidecar = {
            "Sources": self._cortex.uris([model.run.events, confounds]),
            "Units": "A long block levels off at 1; confounds are centered, in their own units.",
            "Conditions": list(design.conditions),
            "Settings": model_settings(self.settings, [model]),
        }
        staging.file(self.path, sidecar).write_text(self._text, encoding="utf-8")
        return {
            "Events": self._cortex.uris([model.run.events])[0],
            "Conditions": ", ".join(design.conditions),
            "Confounds": ", ".join([*model.confounds, *self._cortex.uris([confounds])]),
            "Drift": f"cosines below {self.settings.high_pass:.3g} Hz",
            "Size": f"{len(design.columns)} columns, {model.space.dof} degrees of freedom",
        }

    def draw(self) -> Iterator[Drawing]:
        yield Drawing(
            "matrix",
            design_figure(self._model.design, "Design matrix"),
            "Conditions are above the line, each row scaled to its own range. A condition that "
            "looks like a confound or a drift cannot be told from it; an empty stretch means that "
            "the events stop before the run does.",
        )


class TaskFit:
    """All the contrasts of a task, from one pass over its runs, made when first asked for."""

    def __init__(
        self,
        cortex: Cortex,
        task: TaskPlan,
        stages: Mapping[RunModel, tuple[SeriesStage, DesignStage]],
    ) -> None:
        self.cortex, self.task, self.stages = cortex, task, stages
        # What the fit rests on whatever the mesh.
        self.data = fingerprint(
            files=[model.run.path for model in stages],
            designs=[d.made_from for _, d in stages.values()],
        )
        self.made_from = fingerprint(runs=[s.made_from for pair in stages.values() for s in pair])

    @cached_property
    def estimates(self) -> dict[str, dict[Contrast, Any]]:
        for model, (series, _) in self.stages.items():
            if not read_json(sidecar_path(series.paths["L"]))["HasBaseline"]:
                raise BadDataError(
                    f"{model.run.path} has a mean near zero, so percent signal change has no "
                    "meaning. Give the BOLD from before it was demeaned or standardized."
                )
        return self.cortex.each_side(self._fit_side)

    def _fit_side(self, hemi: str) -> dict[Contrast, Estimate | JointEstimate]:
        by_run: dict[Contrast, list[Any]] = {contrast: [] for contrast in self.task.contrasts}
        for model in self.stages:
            if contrasts := [contrast for contrast in by_run if model in contrast.models]:
                for contrast, estimate in zip(
                    contrasts, self._fit_run(model, hemi, contrasts), strict=True
                ):
                    by_run[contrast].append(estimate)
        return {
            contrast: fixed_effects(estimates)
            if len(contrast.rows) == 1
            else sum(estimates[1:], estimates[0])
            for contrast, estimates in by_run.items()
        }

    def _fit_run(self, model: RunModel, hemi: str, contrasts: Sequence[Contrast]) -> list[Any]:
        vectors = [contrast.weights(model.design) for contrast in contrasts]
        ar1, pieces = Ar1Model(model.design.matrix), []
        with open_spool(self.cortex.work_dir) as spool:
            for volume in stream_series(self.stages[model][0].paths[hemi]):
                spool.append(volume)
            for part in chunks(spool.n_items, _VALUES_READ_AT_ONCE // spool.n_volumes):
                series = spool.read(items=part)
                for few in chunks(series.shape[1], _VALUES_FITTED_AT_ONCE // spool.n_volumes):
                    pieces.append(ar1.fit(percent_of_mean(series[:, few]), vectors))
                report_progress(
                    f"{stem(model.run.entities)}: fitting {hemi}", part.stop, spool.n_items
                )
        return [join(estimates) for estimates in zip(*pieces, strict=True)]


class ContrastStage(Stage):
    def __init__(self, fit: TaskFit, contrast: Contrast) -> None:
        self._fit, self._contrast = fit, contrast
        cortex, entities = fit.cortex, fit.task.entities
        self.stat = "t" if len(contrast.rows) == 1 else "F"
        self._paths = {
            (hemi, stat): cortex.func_path(
                entities, hemi, "statmap.func.gii", {"contrast": contrast.label, "stat": stat}
            )
            for hemi in HEMISPHERES
            for stat in (("effect", "variance", "t", "z") if self.stat == "t" else ("F", "z"))
        }
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=stem(entities, cortex.mesh, {"contrast": contrast.label}),
            title=f"Contrast {contrast.name}, {stem(without(entities, 'sub'))}",
            place=f"1 {stem(entities)} 1 {contrast.label}",
            made_from=fingerprint(fit=fit.made_from, name=contrast.name, weights=contrast.rows),
        )

    @property
    def effect_paths(self) -> dict[str, Path]:
        return {hemi: self._paths[hemi, "effect"] for hemi in HEMISPHERES}

    def methods(self) -> Sequence[str]:
        combined = len(self._contrast.models) > 1
        return ["Runs were combined by precision-weighted fixed effects."] if combined else []

    def known_notes(self) -> Sequence[str]:
        return self._contrast.notes

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, contrast = self._fit.cortex, self._contrast
        estimates = {hemi: found[contrast] for hemi, found in self._fit.estimates.items()}
        t = np.concatenate(
            [getattr(estimate, self.stat.lower()) for estimate in estimates.values()]
        )
        if np.isnan(t).all():
            raise BadDataError(
                f"{contrast.models[0].run.path} does not vary over time anywhere in the cortex, "
                "beyond what the model explains. Check that it is a BOLD series."
            )
        stages = [self._fit.stages[model] for model in contrast.models]
        dof = sum(model.space.dof for model in contrast.models)
        model = model_settings(self.settings, contrast.models) | {
            "Weights": contrast.rows[0] if self.stat == "t" else contrast.rows
        }
        for (hemi, stat), path in self._paths.items():
            sidecar = {
                "Sources": cortex.uris(p for s, d in stages for p in (s.paths[hemi], d.path)),
                "Units": _UNITS.get(stat, "1"),
                "Contrast": contrast.name,
                "DegreesOfFreedom": dof,
                **cortex.map_sidecar(hemi, Model=model),
            }
            values = getattr(estimates[hemi], stat.lower())
            write_map(
                staging.file(path, sidecar), values, hemi=hemi, name=f"{contrast.label} {stat}"
            )
        staging.summary |= {"Fit": self._fit.made_from, "Data": self._fit.data}
        runs = ", ".join(stem(without(model.run.entities, "sub")) for model in contrast.models)
        return {
            "Weights": "; ".join(
                ", ".join(f"{name}: {w:+g}" for name, w in row.items()) for row in contrast.rows
            ),
            "Runs": runs + (", by fixed effects" if len(stages) > 1 else ""),
            f"Range of {self.stat}": f"{np.nanmin(t):.1f} to {np.nanmax(t):.1f}",
            "Degrees of freedom": str(dof),
        }

    def draw(self) -> Iterator[Drawing]:
        shown = "t" if self.stat == "t" else "z"
        maps = {hemi: read_map(self._paths[hemi, shown]) for hemi in HEMISPHERES}
        if self.stat == "F":  # A small F is no finding.
            maps = {hemi: z.clip(0) for hemi, z in maps.items()}
        yield Drawing(
            shown,
            self._fit.cortex.brain.draw(
                maps, signed_scale(shown, maps, _SHOWN_T), self._contrast.name
            ),
            f"{shown} beyond \N{PLUS-MINUS SIGN}{_SHOWN_T}, not corrected, so scattered specks are "
            "expected. Color all over the brain, or along the edge of the data, points to motion; "
            "no response at all, to wrong onsets.",
        )
