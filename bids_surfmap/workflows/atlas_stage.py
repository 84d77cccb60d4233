"""Carry a template's annotation to the participant's own vertices and to the output mesh."""

from bids_surfmap.dataset.names import mesh_entities, stem
from bids_surfmap.dataset.steps import Staging
from bids_surfmap.formats.gifti import write_labels
from bids_surfmap.workflows.region_stage import Regions
from bids_surfmap.workflows.stage import Stage


class AtlasStage(Stage):
    def __init__(self, regions: Regions, mesh_name: str) -> None:
        self._regions, self._mesh_name, cortex = regions, mesh_name, regions.cortex
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(cortex.files.entities, mesh_entities(mesh_name))}_atlas",
            title=f"Atlas on {mesh_name}{cortex.session}",
            place=f"0{cortex.session} 4 {mesh_name}",
            made_from=regions.made_from,
        )

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, facts = self._regions.cortex, {}
        for file in self._regions.atlases:
            hemi, mesh = file.labels.hemi, stem(mesh_entities(self._mesh_name))
            path = cortex.native_path(hemi, f"{mesh}_seg-{file.label}_dseg.label.gii")
            partial = staging.file(path, {"Sources": cortex.uris([file.path]), "Units": "label"})
            write_labels(
                partial, self._regions.on_mesh(file, self._mesh_name), file.names, hemi=hemi
            )
            facts[f"{file.label}, {hemi}"] = (
                f"{len(file.names)} regions, from {cortex.uris([file.path])[0]}"
            )
        return facts
