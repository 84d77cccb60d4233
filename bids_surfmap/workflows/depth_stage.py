"""Measure depth through the tissue, from the given surfaces or from a segmentation."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bids_surfmap.anatomy.depth.boundaries import GRAY, find_boundaries
from bids_surfmap.anatomy.depth.columns import Columns
from bids_surfmap.anatomy.depth.field import (
    DEPTH_LIMITS_MM,
    DepthField,
    field_of_segmentation,
    field_of_surfaces,
)
from bids_surfmap.anatomy.depth.sheets import evened, split_sides
from bids_surfmap.anatomy.depth.trajectories import depth_volumes, trace_columns
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import stem, subject_path
from bids_surfmap.dataset.segmentation import load_rim, refusal
from bids_surfmap.dataset.steps import Staging
from bids_surfmap.dataset.surfaces import load_anatomical_image
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.gifti import read_map, write_map, write_surface
from bids_surfmap.formats.volumes import read_volume, write_volume
from bids_surfmap.geometry.grid import Grid
from bids_surfmap.report.scales import named_scale
from bids_surfmap.report.slices import outline_figure, overlay_figure
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.stage import Drawing, Stage


class DepthStage(Stage):
    def __init__(self, cortex: Cortex) -> None:
        self._cortex, self._source = cortex, cortex.files.segmentation
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(cortex.files.entities)}_depth",
            title=f"Depth{cortex.session}",
            place=f"0{cortex.session} 0 1",
            made_from=cortex.depth_made_from,
        )

    def methods(self) -> Sequence[str]:
        made = ["Surfaces were extracted from a segmentation, and smoothed without shrinking."]
        return [
            *(made if self._source else []),
            "Depth was the path length along trajectories normal to the interpolated signed "
            f"distances of both boundaries [@khan], normalized by the {self._cortex.depth_model} "
            "model.",
        ]

    def known_notes(self) -> Sequence[str]:
        return self._cortex.inputs.notes if self._source else ()

    def _volume_path(self, kind: str) -> Path:
        ending = f"space-T1w_desc-{kind}_depth.nii.gz"
        return subject_path(self.settings.output_dir, "anat", ending, self._cortex.files.entities)

    def _thickness_path(self, hemi: str) -> Path:
        return self._cortex.native_path(hemi, "desc-thickness_depth.shape.gii")

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, n_threads = self._cortex, self.settings.nprocs
        about = cortex.anat_sidecar() | {"DepthModel": cortex.depth_model}
        if self._source:
            field, grid, columns, unseen, facts = self._from_segmentation(staging)
        else:
            field = field_of_surfaces(
                [(side.white, side.pial) for side in cortex.given.values()], n_threads
            )
            columns = cortex.each_side(lambda h: trace_columns(field, cortex.given[h].white.points))
            grid, unseen, facts = field.grid, np.zeros(field.grid.shape, bool), {}
        normalized, in_mm = depth_volumes(field, grid, cortex.depth_model, n_threads)
        volumes = {"mm": in_mm} | ({} if cortex.has_one_boundary else {"normalized": normalized})
        for kind, image in volumes.items():
            image[unseen] = np.nan
            path = staging.file(
                self._volume_path(kind), about | {"Units": "mm" if kind == "mm" else "1"}
            )
            write_volume(path, image, grid)
        for hemi, own in columns.items():
            with staging.file(cortex.columns_path(hemi)).open("wb") as file:
                np.save(file, own.as_table().astype(np.float32))
            thickness = (
                own.thickness
                if self._source
                else np.where(cortex.given[hemi].cortex, own.thickness, np.nan)
            )
            sidecar = about | {"Description": "Thickness: the length of each vertex's trajectory."}
            write_map(
                staging.file(self._thickness_path(hemi), sidecar),
                thickness,
                hemi=hemi,
                name="thickness",
                intent="SHAPE",
            )
            low, middle, high = np.nanpercentile(thickness, (5, 50, 95))
            facts[f"Thickness, {hemi}"] = (
                f"median {middle:.2f} mm; 90% from {low:.2f} to {high:.2f}"
            )
        if cortex.has_one_boundary:
            facts["Boundary"] = f"one; the tissue is taken as {cortex.nominal_mm:g} mm thick"
        return facts | {"Normalized by": cortex.depth_model}

    def _from_segmentation(
        self, staging: Staging
    ) -> tuple[DepthField, Grid, dict[str, Columns], Array, dict[str, str]]:
        """With the voxels that get no depth, as nothing is known of them, and some facts."""
        cortex, source, rim = self._cortex, self._source, load_rim(self._cortex.files)
        assert source is not None
        try:
            found = find_boundaries(rim.tissues, rim.grid)
            field = field_of_segmentation(found, cortex.nominal_mm, self.settings.nprocs)
        except BadDataError as error:
            raise refusal(source, rim.labels_found, error) from error
        sides = None if rim.sides is None else rim.sides * (rim.tissues == GRAY)
        columns = {}
        for hemi, inner in split_sides(found.inner, sides, rim.grid, source.hemi).items():
            columns[hemi] = evened(trace_columns(field, inner.points), inner)
            for kind, mesh in (
                ("white", inner),
                ("pial", inner.with_points(columns[hemi].points[:, -1])),
            ):
                path = staging.file(cortex.segmented_path(hemi, kind), cortex.anat_sidecar())
                write_surface(path, mesh, hemi=hemi, kind=kind)
        facts = {
            "Segmentation": f"{cortex.uris([source.path])[0]}, with the labels {rim.labels_found}",
            "Surface": f"{found.inner.n_vertices:,} vertices, which smoothing moved by a mean of "
            f"{found.moves.mean():.2f} voxels",
        }
        return field, rim.grid, columns, found.unseen(rim.grid), facts

    def draw(self) -> Iterator[Drawing]:
        cortex, sides = self._cortex, self._cortex.given.values()
        points = np.concatenate([mesh.points for side in sides for mesh in (side.white, side.pial)])
        image = load_anatomical_image(cortex.files)
        if self._source:
            rim = load_rim(cortex.files)
            image = image or (np.array([0, 1, 3, 2], np.float32)[rim.tissues], rim.grid)
            surfaces = {
                "inner": [side.white for side in sides],
                "outer": [side.pial for side in sides],
            }
            yield Drawing(
                "outlines",
                outline_figure(
                    image[0], image[1], surfaces, points, "Surfaces from the segmentation"
                ),
                "The outlines should follow both borders of the tissue. The outer one is where the "
                "trajectories end, so spikes mark faults in the segmentation.",
            )
        depth, grid = read_volume(self._volume_path("mm"))
        scale = named_scale("mm", *DEPTH_LIMITS_MM)
        if not cortex.has_one_boundary:
            depth, scale = (
                read_volume(self._volume_path("normalized"))[0],
                named_scale("depth", 0, 1),
            )
            depth = np.where((depth >= 0) & (depth <= 1), depth, np.nan)
        yield Drawing(
            "slices",
            overlay_figure(
                image or (np.zeros(grid.shape), grid), (depth, grid), scale, points, "Depth"
            ),
            "Bands of color should run along the tissue. Bands that cross it, or a sulcus with no "
            "bright line in it, are faults in the boundaries.",
        )
        thickness = {
            h: cortex.sampling[h].interpolate @ read_map(self._thickness_path(h))
            for h in cortex.hemis
        }
        yield Drawing(
            "thickness",
            cortex.brain.draw(
                thickness, named_scale("mm", 0.5, 4.5), "Thickness along the trajectories"
            ),
            "Cortex is 1.5 to 4.5 mm thick, and thicker on gyri. Bright patches are often dura, or "
            "two banks taken as one.",
        )
