"""Fit the stimulus's sinusoid to the mean of a task's runs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import depth_entities, stem, without
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.formats.gifti import read_map, stream_series, write_map
from bids_surfmap.geometry.grid import nearest_voxels
from bids_surfmap.report.bundle import Bundle
from bids_surfmap.report.scales import cyclic_scale
from bids_surfmap.stats.estimate import mean_of_present
from bids_surfmap.stats.sinusoid import sinusoid_design, stream_sinusoid
from bids_surfmap.workflows.stage import Drawing, Stage
from bids_surfmap.workflows.task_fit import TaskFit
from bids_surfmap.workflows.viewer import shown_maps

_UNITS = {"amplitude": "percent signal change", "coherence": "1", "phase": "rad"}
_CONVENTION = (
    "The response is amplitude * cos(2 pi t / period - phase), with t on the events' clock."
)
_SHOWN_COHERENCE = 0.3


class WaveStage(Stage):
    def __init__(self, fit: TaskFit) -> None:
        self._fit, cortex, entities = fit, fit.cortex, fit.task.entities
        self._cortex = cortex
        layer = depth_entities(fit.depth)
        self._paths = {
            (hemi, stat): cortex.func_path(entities, hemi, f"stat-{stat}_statmap.func.gii", layer)
            for hemi in cortex.hemis
            for stat in _UNITS
        }
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(entities, cortex.mesh, layer)}_wave",
            title=f"Sinusoid, {stem(without(entities, 'sub'), layer)}",
            place=f"1 {stem(entities)} 1 {fit.depth}",
            made_from=fingerprint(
                runs=[s.made_from for s in fit.series], period=cortex.settings.stimulus_period
            ),
        )

    def methods(self) -> Sequence[str]:
        return [
            "Runs were divided by their low-pass filtered mean image and averaged, and a sinusoid "
            f"of period {self.settings.stimulus_period:g} s was fitted [@khan]."
        ]

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, period_s, runs = self._fit.cortex, self.settings.stimulus_period, self._fit.series
        assert period_s is not None
        times_s = min((series.timing.times_s for series in runs), key=len)
        found = cortex.each_side(
            lambda h: stream_sinusoid(self._mean_volumes(h), times_s, period_s)
        )
        for (hemi, stat), path in self._paths.items():
            amplitude, coherence = found[hemi]
            maps = {
                "amplitude": np.abs(amplitude),
                "coherence": coherence,
                "phase": np.angle(amplitude) % (2 * np.pi),
            }
            sidecar = {
                "Description": _CONVENTION,
                "Sources": cortex.uris(series.paths[hemi] for series in runs),
                "Units": _UNITS[stat],
                **cortex.map_sidecar(hemi, self._fit.depth, StimulusPeriod=period_s),
            }
            write_map(staging.file(path, sidecar), maps[stat], hemi=hemi, name=stat)
        coherence = np.concatenate([own for _, own in found.values()])
        return {
            "Runs averaged": f"{len(runs)}, over {len(times_s)} volumes",
            "Coherence": f"above {_SHOWN_COHERENCE} at {(coherence > _SHOWN_COHERENCE).sum():,} of "
            f"{np.isfinite(coherence).sum():,} nodes",
        }

    def _mean_volumes(self, hemi: str) -> Iterator[Array]:
        """As far as the shortest run goes."""
        output, gains = self._fit.cortex.sampling[hemi].output, []
        for series in self._fit.series:
            middle = series.place({hemi: output})[hemi].midthickness.points
            grid = series.plan.image.grid
            gains.append(series.gain.ravel(order="F")[nearest_voxels(grid, middle, clamp=True)])
        for volumes in zip(*(stream_series(s.paths[hemi]) for s in self._fit.series), strict=False):
            yield mean_of_present(np.array(volumes) * gains)

    def show(self, bundle: Bundle) -> dict[str, Any]:
        period_s, designs = self.settings.stimulus_period, {}
        assert period_s is not None
        for number, series in enumerate(self._fit.series):
            if not (series.plan.model or self._fit.depth):
                basis = np.linalg.qr(sinusoid_design(series.timing.times_s, period_s))[0]
                run = stem(without(series.plan.run.entities, "sub"))
                designs[run] = {"basis": bundle.array(f"basis{number}", basis)}
        results = shown_maps(bundle, self.step, self.title)
        return {"scene": self._cortex.scene, "results": results, "designs": designs}

    def draw(self) -> Iterator[Drawing]:
        cortex = self._fit.cortex
        phase, coherence = (
            {h: read_map(self._paths[h, s]) for h in cortex.hemis} for s in ("phase", "coherence")
        )
        shown = {hemi: values > _SHOWN_COHERENCE for hemi, values in coherence.items()}
        degrees = {hemi: np.degrees(values) for hemi, values in phase.items()}
        yield Drawing(
            "phase",
            cortex.brain.draw(degrees, cyclic_scale("phase (degrees)", 0, 360), "Phase", shown),
            f"Phase where coherence is above {_SHOWN_COHERENCE}. A map shows smooth bands; "
            "confetti means noise, or a wrong --stimulus-period.",
        )
