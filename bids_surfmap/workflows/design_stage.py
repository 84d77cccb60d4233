"""Write and show the design of one run."""

from collections.abc import Iterator, Sequence
from typing import Any

from bids_surfmap.dataset.events import list_events
from bids_surfmap.dataset.names import stem, subject_path, without
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.formats.tables import tsv_text
from bids_surfmap.report.bundle import Bundle
from bids_surfmap.report.plots import design_figure
from bids_surfmap.stats.quality import largest_inflation
from bids_surfmap.workflows.contrasts import RunModel
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.settings import Settings
from bids_surfmap.workflows.stage import Drawing, Stage


def model_settings(settings: Settings, models: Sequence[RunModel]) -> dict[str, Any]:
    common = {
        "Noise": "AR(1)",
        "RepetitionTimeOption": settings.repetition_time,
        "SliceTimeRefOption": settings.slice_time_ref,
    }
    if models[0].stats_model:
        return common | {"StatsModel": models[0].stats_model.digest}
    return common | {
        "HRF": settings.hrf,
        "Modulators": list(settings.modulate),
        "ScrubFD": settings.scrub_fd,
        "HighPassHz": settings.high_pass,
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
        fit = (
            "Each node's series was scaled to percent of its mean and fitted by generalized least "
            "squares with bias-corrected AR(1) noise [@worsley]."
        )
        if model := self._model.stats_model:
            sentences = [f"The design followed the BIDS Stats Model {model.path.name}."]
            return sentences + ([fit] if model.within[0].has_contrasts else [])
        return [
            f"{fit} The design held the conditions, with the response model "
            f"{self.settings.hrf}{modulated}, {drifts}, and these confounds: {confounds}."
        ]

    def known_notes(self) -> Sequence[str]:
        return self._model.notes

    def compute(self, staging: Staging) -> dict[str, str]:
        model, design = self._model, self._model.design
        confounds = None if tuple(model.confounds) == ("none",) else model.run.confounds
        sidecar = {
            "Sources": self._cortex.uris([model.run.events, confounds, self.settings.model]),
            "Units": "A long block levels off at 1; confounds are in their own units.",
            "Conditions": list(design.conditions),
            "Settings": model_settings(self.settings, [model]),
        }
        staging.file(self.path, sidecar).write_text(self._text, encoding="utf-8")
        staging.summary["Checks"] = {
            "collinearity": largest_inflation(design) if design.conditions else None
        }
        facts = {
            "Events": "".join(self._cortex.uris([model.run.events])) or "none",
            "Conditions": ", ".join(design.conditions) or "none",
            "Confounds": ", ".join([*model.confounds, *self._cortex.uris([confounds])]) or "none",
            "Size": f"{len(design.columns)} columns, {model.space.dof} degrees of freedom",
        }
        if model.stats_model:
            return facts | {"Model": model.stats_model.path.name}
        return facts | {"Drift": f"cosines below {self.settings.high_pass:.3g} Hz"}

    def show(self, bundle: Bundle) -> dict[str, Any]:
        run = self._model.run
        own = {
            "basis": bundle.array("basis", self._model.space.basis),
            "events": list_events(run.events) if run.events else [],
        }
        return {"designs": {stem(without(run.entities, "sub")): own}}

    def draw(self) -> Iterator[Drawing]:
        yield Drawing(
            "matrix",
            design_figure(self._model.design, "Design matrix"),
            "Conditions are above the line, each row scaled to its own range. A condition that "
            "looks like a confound or a drift cannot be told from it; an empty stretch means that "
            "the events stop before the run does.",
        )
