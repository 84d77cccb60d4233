"""Write a participant's surfaces and their measures on the output mesh."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_surfmap.anatomy.measures import vertex_measures
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import depth_entities, stem, subject_path
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.dataset.surfaces import tissue_paths
from bids_surfmap.formats.gifti import write_map, write_surface
from bids_surfmap.formats.meshes import flat_template
from bids_surfmap.formats.specs import suma_spec, workbench_spec
from bids_surfmap.geometry.flatten import relax_flat
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.report.bundle import Bundle
from bids_surfmap.workflows.region_stage import Regions
from bids_surfmap.workflows.stage import Stage
from bids_surfmap.workflows.viewer_scenes import participant_scene

_UNITS = {
    "thickness": "mm",
    "curv": "1/mm",
    "sulc": "mm",
    "area": "mm^2",
    "volume": "mm^3",
    "desc-cortex_mask": "1 in cortex, 0 in the medial wall",
}


class MeshStage(Stage):
    def __init__(self, regions: Regions) -> None:
        self._regions, cortex = regions, regions.cortex
        self._cortex, self._mesh = cortex, cortex.inputs.mesh
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(cortex.files.entities, cortex.mesh)}_anat",
            title=f"Mesh {self._mesh.name}{cortex.session}",
            place=f"0{cortex.session} 2 {self._mesh.name}",
            made_from=fingerprint(
                anatomy=cortex.made_from,
                layers=cortex.layering(1) if cortex.settings.depths else {},
            ),
        )

    def methods(self) -> Sequence[str]:
        if self._mesh.is_native:
            return ["Results were kept on the surfaces' own mesh."]
        return [
            f"Surfaces were brought to the standard mesh {self._mesh.name}, with "
            f"{self._mesh.sphere('L').n_vertices:,} nodes in each hemisphere, by interpolating "
            "their coordinates on the registered sphere [@saad]."
        ]

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, sampling = self._cortex, self._cortex.sampling
        sidecar = cortex.anat_sidecar() | {"Mesh": self._mesh.name}
        surfaces, maps = cortex.each_side(self._surfaces), cortex.each_side(self._maps)
        surface_names, map_names, facts = {}, {}, {}
        for hemi in cortex.hemis:
            for kind, mesh in surfaces[hemi].items():
                path = cortex.anat_path(hemi, f"{kind}.surf.gii")
                write_surface(staging.file(path, sidecar), mesh, hemi=hemi, kind=kind)
                surface_names[hemi, kind] = path.name
            for kind, values in maps[hemi].items():
                path = cortex.anat_path(hemi, f"{kind}.shape.gii")
                units = (
                    "arbitrary"
                    if kind == "sulc" and cortex.files.source != "subject"
                    else _UNITS[kind]
                )
                write_map(
                    staging.file(path, sidecar | {"Units": units}),
                    values,
                    hemi=hemi,
                    name=kind,
                    intent="SHAPE",
                )
                map_names[hemi, kind] = path.name
            self._write_layers(staging, hemi, sidecar)
            inside, own = sampling[hemi].output.cortex, maps[hemi]
            facts[f"Hemisphere {hemi}"] = (
                f"{len(inside):,} nodes, {1 - inside.mean():.1%} in the medial wall; cortex of "
                f"{own['area'][inside].sum() / 100:.0f} cm² and "
                f"{own['volume'][inside].sum() / 1000:.0f} cm³, a median of "
                f"{np.nanmedian(own['thickness']):.2f} mm thick"
            )
        for program, text in (
            ("suma", suma_spec(f"sub-{cortex.inputs.label}", surface_names)),
            ("wb", workbench_spec(surface_names, map_names)),
        ):
            path = subject_path(
                self.settings.output_dir,
                "anat",
                f"{program}.spec",
                cortex.files.entities,
                cortex.mesh,
            )
            staging.file(path).write_text(text)
        return facts

    def run_showing(self) -> None:
        """The scene also shows the regions, so it is redone when they change."""
        cortex = self._cortex
        labels = [
            cortex.native_path(h, "space-fsnative_seg-auditory_dseg.label.gii")
            for h in cortex.hemis
        ]
        files = [*filter(Path.exists, labels), *tissue_paths(cortex.files)]
        self._show_once(fingerprint(files=files, regions=self._regions.made_from))

    def show(self, bundle: Bundle) -> dict[str, Any]:
        return {"scene": self._cortex.scene, "anatomy": participant_scene(bundle, self._regions)}

    def _write_layers(self, staging: Staging, hemi: str, about: dict[str, Any]) -> None:
        cortex, count = self._cortex, self.settings.depths
        for depth in range(1, count + 1):
            sampling, middle = cortex.sampling[hemi], (depth - 0.5) / count
            points = sampling.interpolate @ cortex.columns[hemi].at_fraction(
                middle, cortex.depth_model
            )
            path = cortex.anat_path(hemi, f"{stem(depth_entities(depth))}_layer.surf.gii")
            path = staging.file(path, about | {"Depth": middle, "DepthModel": cortex.depth_model})
            write_surface(
                path, sampling.output.white.with_points(points), hemi=hemi, kind="midthickness"
            )

    def _surfaces(self, hemi: str) -> dict[str, Mesh]:
        cortex, sampling = self._cortex, self._cortex.sampling[hemi]
        output = sampling.output
        inflated = output.white.with_points(sampling.interpolate @ cortex.inflation(hemi)[0].points)
        surfaces = {
            "white": output.white,
            "pial": output.pial,
            "midthickness": output.midthickness,
            "inflated": inflated,
        }
        if cortex.registration == "none":
            return surfaces
        sphere = cortex.sphere(hemi) if self._mesh.is_native else self._mesh.sphere(hemi)
        if flat := flat_template(sphere, hemi):
            surfaces["flat"] = relax_flat(output.midpoint, flat) if cortex.files.surfaces else flat
        if self._mesh.files:  # The group level reads nothing but our outputs.
            surfaces["sphere"] = sphere
        return surfaces

    def _maps(self, hemi: str) -> dict[str, Array]:
        cortex, sampling = self._cortex, self._cortex.sampling[hemi]
        measures, inside = vertex_measures(cortex.given[hemi]), sampling.output.cortex
        if cortex.files.segmentation:
            measures["thickness"] = cortex.columns[hemi].thickness
        return {
            "thickness": np.where(inside, sampling.interpolate @ measures["thickness"], np.nan),
            "curv": sampling.interpolate @ cortex.curvature(hemi),
            "sulc": sampling.interpolate @ cortex.inflation(hemi)[1],
            "area": sampling.conserve @ measures["area"],
            "volume": sampling.conserve @ measures["volume"],
            "desc-cortex_mask": inside,
        }
