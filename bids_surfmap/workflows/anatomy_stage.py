"""Write a participant's surfaces on the output mesh."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bids_surfmap.anatomy.hemisphere import HEMISPHERES
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import stem, subject_path
from bids_surfmap.dataset.steps import Staging
from bids_surfmap.dataset.surfaces import anatomy_paths, load_anatomical_image, medial_wall_basis
from bids_surfmap.formats.gifti import write_map, write_surface
from bids_surfmap.formats.template import inflated_template, standard_sphere
from bids_surfmap.geometry.inflation import inflate
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.report.slices import outline_figure
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.stage import Drawing, Stage

TEMPLATE_NOTICE = (
    "The template's surfaces (fsaverage5, moved from MNI305 to MNI152) stand in for the "
    "participant's own. They follow the large folds only."
)


class NativeAnatomyStage(Stage):
    """What does not depend on the output mesh, vertex for vertex with the input."""

    def __init__(self, cortex: Cortex) -> None:
        self._cortex = cortex
        files = cortex.files
        session = f", session {files.entities['ses']}" if "ses" in files.entities else ""
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(files.entities)}_anat",
            title=f"Anatomy{session}",
            place=f"0{session} 0",
            made_from=cortex.native_made_from,
        )

    def methods(self) -> Sequence[str]:
        if self._cortex.files.surfaces:
            return ["Each participant's own white and pial surfaces were used."]
        return ["The surfaces of the fsaverage5 template [@fischl] were used, moved to MNI152."]

    def known_notes(self) -> Sequence[str]:
        return self._cortex.inputs.notes

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, files = self._cortex, self._cortex.files
        facts = {"Surfaces": TEMPLATE_NOTICE, "Medial wall": f"from {medial_wall_basis(files)}"}
        if not files.surfaces:
            return facts
        sidecar = _sidecar(cortex)
        for hemi in HEMISPHERES:
            parts = files.entities, {"hemi": hemi}
            root = self.settings.output_dir
            path = subject_path(root, "anat", "desc-fitted_midthickness.surf.gii", *parts)
            surface = cortex.native[hemi].midthickness
            write_surface(staging.file(path, sidecar), surface, hemi=hemi, kind="midthickness")
            if sphere := cortex.spheres[hemi]:
                path = subject_path(
                    root, "anat", "space-fsaverage_desc-reg_sphere.surf.gii", *parts
                )
                write_surface(staging.file(path, sidecar), sphere, hemi=hemi, kind="sphere")
        left = files.surfaces["L"]
        counts = " and ".join(f"{cortex.native[h].white.n_vertices:,}" for h in HEMISPHERES)
        return facts | {
            "Surfaces": f"the participant's own, with {counts} vertices",
            "White and pial": ", ".join(cortex.uris([left.white, left.pial])),
            "Registered sphere": ", ".join(cortex.uris([left.sphere])) or "none",
            "Center of gray matter": "midway between white and pial",
        }

    def draw(self) -> Iterator[Drawing]:
        anatomical = load_anatomical_image(self._cortex.files)
        if anatomical is None:
            return
        sides = self._cortex.native.values()
        surfaces = {"white": [h.white for h in sides], "pial": [h.pial for h in sides]}
        focus = np.concatenate([h.midthickness.points for h in sides])
        yield Drawing(
            "outlines",
            outline_figure(*anatomical, surfaces, focus, "Surfaces on the anatomical image"),
            "The outlines should follow the two borders of gray matter. Lines that cut across "
            "tissue, or are shifted everywhere, mean that the surfaces are not of this image.",
        )


class MeshStage(Stage):
    def __init__(self, cortex: Cortex) -> None:
        self._cortex = cortex
        entities = cortex.files.entities
        session = f", session {entities['ses']}" if "ses" in entities else ""
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(entities, cortex.mesh)}_anat",
            title=f"Mesh {cortex.settings.mesh_name}{session}",
            place=f"0{session} 1 {cortex.settings.mesh_name}",
            made_from=cortex.made_from,
        )

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex = self._cortex
        outputs = {hemi: sampling.output for hemi, sampling in cortex.sampling.items()}
        sidecar = _sidecar(cortex) | {"Mesh": self.settings.mesh_name}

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


def _sidecar(cortex: Cortex) -> dict[str, Any]:
    return {
        "Sources": cortex.uris(anatomy_paths(cortex.files)),
        "Units": "mm",
        "CoordinateSpace": "T1w" if cortex.files.surfaces else "MNI152",
        "Anatomy": cortex.files.source,
        "MedialWall": medial_wall_basis(cortex.files),
    }
