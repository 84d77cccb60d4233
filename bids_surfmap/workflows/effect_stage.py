"""Project 3D effect maps that another tool estimated."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import depth_entities, stem, without
from bids_surfmap.dataset.runs import Run
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.gifti import read_map, write_map
from bids_surfmap.formats.text import read_json
from bids_surfmap.formats.volumes import stream_volumes
from bids_surfmap.projection.smoothing import smooth
from bids_surfmap.report.bundle import Bundle
from bids_surfmap.report.scales import signed_scale
from bids_surfmap.stats.estimate import mean_of_present
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.plan import TaskPlan
from bids_surfmap.workflows.reading import Reading
from bids_surfmap.workflows.stage import Drawing, Stage
from bids_surfmap.workflows.viewer import shown_maps


class EffectStage(Stage):
    """The maps of one contrast. Those of several runs are averaged, with equal weights."""

    def __init__(self, cortex: Cortex, task: TaskPlan, depth: int = 0) -> None:
        self._cortex, self._task, self._depth = cortex, task, depth
        self.contrast = str(task.runs[0].run.contrast)
        details = {"contrast": self.contrast}
        self._readings = [Reading(cortex, plan, details, depth) for plan in task.runs]
        layer = depth_entities(depth)
        details = layer | details
        self.paths = {
            hemi: cortex.func_path(task.entities, hemi, "stat-effect_statmap.func.gii", details)
            for hemi in cortex.hemis
        }
        self._units, *others = {_units(plan.run) for plan in task.runs}
        if others:
            raise BadDataError(
                f"{task.runs[0].run.path} and the maps of the other runs differ in their Units, "
                "and cannot be averaged. Correct the sidecars."
            )
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=stem(task.entities, cortex.mesh, details),
            title=f"Effect {self.contrast}, {stem(without(task.entities, 'sub'), layer)}",
            place=f"1 {stem(task.entities)} 1 {self.contrast} {depth}",
            made_from=fingerprint(maps=[r.made_from for r in self._readings], units=self._units),
        )

    def methods(self) -> Sequence[str]:
        return ["Effects had been estimated in the volume.", *self._readings[0].methods()]

    def known_notes(self) -> Sequence[str]:
        return [note for plan in self._task.runs for note in plan.notes]

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex = self._cortex
        maps: dict[str, list[Array]] = {hemi: [] for hemi in cortex.hemis}
        covered = []
        for plan, reading in zip(self._task.runs, self._readings, strict=True):
            voxels = reading.voxels()
            (volume,) = stream_volumes(plan.image)
            values = volume[voxels]
            # In a map of labels, zero is a label too.
            usable = np.isfinite(values) & ((values != 0) | (self.settings.reduce == "mode"))
            operators = reading.operators(voxels, usable)
            covered.append(reading.well_covered(operators))
            facts = reading.write_coverage(staging, operators)
            for hemi in cortex.hemis:
                maps[hemi].append(operators[hemi](values))

        staging.summary["Checks"] = {} if self._depth else {"coverage": min(covered)}
        sources = cortex.uris(path for reading in self._readings for path in reading.sources)
        for hemi, path in self.paths.items():
            surface = cortex.sampling[hemi].output.midthickness
            mean = mean_of_present(np.array(maps[hemi]))
            effect = smooth(surface, mean, fwhm_mm=self.settings.fwhm_mm)
            about = {"Sources": sources, "Units": self._units, "Contrast": self.contrast}
            sidecar = about | cortex.map_sidecar(hemi, self._depth, Model="estimated in the volume")
            write_map(
                staging.file(path, sidecar), effect, hemi=hemi, name=f"{self.contrast} effect"
            )
        if len(self._readings) > 1:
            facts["Runs averaged"] = ", ".join(plan.run.path.name for plan in self._task.runs)
        return facts

    def show(self, bundle: Bundle) -> dict[str, Any]:
        return {"scene": self._cortex.scene, "results": shown_maps(bundle, self.step, self.title)}

    def draw(self) -> Iterator[Drawing]:
        for index, (plan, reading) in enumerate(zip(self._task.runs, self._readings, strict=True)):
            yield from reading.draw(plan.run.path, "the effect map", str(index or ""))
        maps = {hemi: read_map(path) for hemi, path in self.paths.items()}
        yield Drawing(
            "effect",
            self._cortex.brain.draw(maps, signed_scale("effect", maps, 0), self.contrast),
            "The effect, with no threshold. A map that is all of one sign, or has a rim along "
            "the edge of the data, points to motion.",
        )


def _units(run: Run) -> str:
    stated = [read_json(path).get("Units") for path in run.sidecars]
    return str(next(filter(None, reversed(stated)), "arbitrary"))
