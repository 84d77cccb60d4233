"""Write a participant's surfaces on the output mesh."""

from collections.abc import Sequence

from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import stem
from bids_surfmap.dataset.steps import Staging
from bids_surfmap.formats.gifti import write_map, write_surface
from bids_surfmap.formats.template import inflated_template, standard_sphere
from bids_surfmap.geometry.inflation import inflate
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.stage import Stage


class MeshStage(Stage):
    def __init__(self, cortex: Cortex) -> None:
        self._cortex = cortex
        entities = cortex.files.entities
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(entities, cortex.mesh)}_anat",
            title=f"Mesh {cortex.settings.mesh_name}{cortex.session}",
            place=f"0{cortex.session} 2 {cortex.settings.mesh_name}",
            made_from=cortex.made_from,
        )

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex = self._cortex
        outputs = {hemi: sampling.output for hemi, sampling in cortex.sampling.items()}
        sidecar = cortex.anat_sidecar() | {"Mesh": self.settings.mesh_name}

        def write(hemi: str) -> None:
            output = outputs[hemi]
            inflated, depth = self._inflate(hemi, output.white)
            surfaces = {
                "white": output.white,
                "pial": output.pial,
                "midthickness": output.midthickness,
            }
            for kind, mesh in (surfaces | {"inflated": inflated}).items():
                path = staging.file(cortex.anat_path(hemi, f"{kind}.surf.gii"), sidecar)
                write_surface(path, mesh, hemi=hemi, kind=kind)
            for ending, name, values, units in (
                ("sulc", "sulcal depth", depth, "arbitrary"),
                ("desc-cortex_mask", "cortex", output.cortex, "1 in cortex, 0 in the medial wall"),
            ):
                path = cortex.anat_path(hemi, f"{ending}.shape.gii")
                partial = staging.file(path, sidecar | {"Units": units})
                write_map(partial, values, hemi=hemi, name=name, intent="SHAPE")

        cortex.each_side(write)
        return {
            f"{side} hemisphere": f"{output.white.n_vertices:,} nodes, "
            f"{1 - output.cortex.mean():.1%} of them in the medial wall"
            for side, output in zip(("Left", "Right"), outputs.values(), strict=True)
        }

    def methods(self) -> Sequence[str]:
        mesh = self.settings.mesh_name
        if mesh == "native":
            return ["Results were kept on the surfaces' own mesh."]
        return [
            f"Surfaces were brought to the standard mesh {mesh}, with "
            f"{standard_sphere(mesh, 'L').n_vertices:,} nodes in each hemisphere, by interpolating "
            "their coordinates on the registered sphere [@saad]."
        ]

    def _inflate(self, hemi: str, white: Mesh) -> tuple[Mesh, Array]:
        if self._cortex.files.surfaces:
            return inflate(white)
        mesh = self.settings.mesh_name
        return inflated_template("fsaverage5" if mesh == "native" else mesh, hemi)
