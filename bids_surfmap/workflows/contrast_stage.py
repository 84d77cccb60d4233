"""Combine the runs' estimates of one contrast, and write its maps."""

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_surfmap.dataset.names import depth_entities, stem, without
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.gifti import read_map, write_map
from bids_surfmap.report.bundle import Bundle
from bids_surfmap.report.scales import signed_scale
from bids_surfmap.workflows.contrasts import Contrast, RunModel, combined_estimate
from bids_surfmap.workflows.design_stage import model_settings
from bids_surfmap.workflows.stage import Drawing, Stage
from bids_surfmap.workflows.task_fit import TaskFit
from bids_surfmap.workflows.viewer import shown_maps

_SHOWN_T = 3.1
_UNITS = {"effect": "percent signal change", "variance": "squared percent signal change"}


class ContrastStage(Stage):
    def __init__(self, fits: Mapping[RunModel, TaskFit], contrast: Contrast) -> None:
        self._fits, self._contrast = {model: fits[model] for model in contrast.models}, contrast
        cortex, entities = fits[contrast.models[0]].cortex, contrast.entities
        self._cortex, self._depth = cortex, fits[contrast.models[0]].depth
        layer = depth_entities(self._depth)
        self.made_with = {
            stem(fit.task.entities): {
                "Mesh": stem(cortex.mesh, layer),
                "Fit": fit.made_from,
                "Data": fit.data,
            }
            for fit in self._fits.values()
        }
        self.stat = "t" if len(contrast.rows) == 1 else "F"
        self._paths = {
            (hemi, stat): cortex.func_path(
                entities,
                hemi,
                "statmap.func.gii",
                layer,
                {"contrast": contrast.label, "stat": stat},
            )
            for hemi in self._cortex.hemis
            for stat in (("effect", "variance", "t", "z") if self.stat == "t" else ("F", "z"))
        }
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=stem(entities, cortex.mesh, layer, {"contrast": contrast.label}),
            title=f"Contrast {contrast.name}, {stem(without(entities, 'sub'), layer)}",
            place=f"1 {stem(entities)} 1 {contrast.label} {self._depth}",
            made_from=fingerprint(fits=self.made_with, recipe=_recipe(contrast)),
        )

    @property
    def effect_paths(self) -> dict[str, Path]:
        return {hemi: self._paths[hemi, "effect"] for hemi in self._cortex.hemis}

    def methods(self) -> Sequence[str]:
        combined = len(self._contrast.models) > 1
        if (mix := self._contrast.combination) and not mix.by_precision:
            return ["Runs were combined by least squares, with their own variances."]
        return ["Runs were combined by precision-weighted fixed effects."] if combined else []

    def known_notes(self) -> Sequence[str]:
        return self._contrast.notes

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, contrast = self._cortex, self._contrast
        estimates = {
            hemi: combined_estimate(
                contrast, ChainMap(*(fit.estimates[hemi] for fit in self._fits.values()))
            )
            for hemi in self._cortex.hemis
        }
        t = np.concatenate(
            [getattr(estimate, self.stat.lower()) for estimate in estimates.values()]
        )
        if np.isnan(t).all():
            raise BadDataError(
                f"{contrast.models[0].run.path} does not vary over time anywhere in the cortex, "
                "beyond what the model explains. Check that it is a BOLD series."
            )
        stages = [fit.stages[model] for model, fit in self._fits.items()]
        dof = sum(model.space.dof for model in contrast.models)
        model = model_settings(self.settings, contrast.models) | {
            "Weights": contrast.rows[0] if self.stat == "t" else contrast.rows
        }
        if contrast.node:
            model |= {"Node": contrast.node, "Terminal": contrast.is_terminal}
        sessions = sorted({one.run.entities.get("ses", "") for one in contrast.models} - {""})
        for (hemi, stat), path in self._paths.items():
            sidecar = {
                "Sources": cortex.uris(p for s, d in stages for p in (s.paths[hemi], d.path)),
                "Units": _UNITS.get(stat, "1"),
                "Contrast": contrast.name,
                "Sessions": sessions,
                "DegreesOfFreedom": dof,
                **cortex.map_sidecar(hemi, self._depth, Model=model),
            }
            values = getattr(estimates[hemi], stat.lower())
            write_map(
                staging.file(path, sidecar), values, hemi=hemi, name=f"{contrast.label} {stat}"
            )
        staging.summary["Fits"] = self.made_with
        runs = ", ".join(stem(without(model.run.entities, "sub")) for model in contrast.models)
        how = f"node {contrast.node}" if contrast.combination else "fixed effects"
        return {
            "Weights": "; ".join(
                ", ".join(f"{name}: {w:+g}" for name, w in row.items()) for row in contrast.rows
            ),
            "Runs": runs + (f", by {how}" if len(stages) > 1 else ""),
            f"Range of {self.stat}": f"{np.nanmin(t):.1f} to {np.nanmax(t):.1f}",
            "Degrees of freedom": str(dof),
        }

    def show(self, bundle: Bundle) -> dict[str, Any]:
        return {"scene": self._cortex.scene, "results": shown_maps(bundle, self.step, self.title)}

    def draw(self) -> Iterator[Drawing]:
        shown = "t" if self.stat == "t" else "z"
        maps = {hemi: read_map(self._paths[hemi, shown]) for hemi in self._cortex.hemis}
        if self.stat == "F":  # A small F is no finding.
            maps = {hemi: z.clip(0) for hemi, z in maps.items()}
        yield Drawing(
            shown,
            self._cortex.brain.draw(maps, signed_scale(shown, maps, _SHOWN_T), self._contrast.name),
            f"{shown} beyond \N{PLUS-MINUS SIGN}{_SHOWN_T}, not corrected, so scattered specks are "
            "expected. Color all over the brain, or along the edge of the data, points to motion; "
            "no response at all, to wrong onsets.",
        )


def _recipe(contrast: Contrast) -> list[Any]:
    mix = contrast.combination
    parts = [mix.design.tolist(), *map(_recipe, mix.inputs)] if mix else []
    runs = [stem(model.run.entities) for model in contrast.models]
    return [contrast.name, contrast.rows, runs, *parts]
