"""A run's series without what its design explains: the result of a model with no contrasts."""

from collections.abc import Iterator, Sequence

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import sidecar_path, stem, without
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.formats.gifti import stream_series, write_series
from bids_surfmap.formats.text import read_json
from bids_surfmap.workflows.contrasts import RunModel
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.design_stage import DesignStage
from bids_surfmap.workflows.series_stage import SeriesStage
from bids_surfmap.workflows.stage import Stage


class ResidualStage(Stage):
    def __init__(
        self, cortex: Cortex, model: RunModel, series: SeriesStage, design: DesignStage
    ) -> None:
        self._cortex, self._model, self._series, self._design = cortex, model, series, design
        entities = model.run.entities
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(entities, cortex.mesh)}_desc-denoised_bold",
            title=f"Denoised {stem(without(entities, 'sub'))}",
            place=f"1 {stem(without(entities, 'run'))} 0 {entities.get('run')} 2",
            made_from=fingerprint(series=series.made_from, design=design.made_from),
        )

    def methods(self) -> Sequence[str]:
        return ["The design was regressed out of each series by least squares, but for the mean."]

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, basis = self._cortex, self._model.space.basis
        for hemi, source in self._series.paths.items():
            about = read_json(sidecar_path(source))
            about["Sources"] = cortex.uris([source, self._design.path])
            path = cortex.func_path(self._model.run.entities, hemi, "desc-denoised_bold.func.gii")
            write_series(
                staging.file(path, about),
                self._residuals(hemi),
                hemi=hemi,
                n_volumes=len(basis),
                tr_s=about.get("RepetitionTime"),
            )
        return {"Degrees of freedom": str(self._model.space.dof)}

    def _residuals(self, hemi: str) -> Iterator[Array]:
        """In two passes, so that no whole series is held."""
        basis, source = self._model.space.basis, self._series.paths[hemi]
        fitted = np.zeros((basis.shape[1], len(self._cortex.sampling[hemi].output.cortex)))
        for row, volume in zip(basis, stream_series(source), strict=True):
            fitted += np.outer(row, volume)
        for row, volume in zip(basis - basis.mean(axis=0), stream_series(source), strict=True):
            yield (volume - row @ fitted).astype(np.float32)
