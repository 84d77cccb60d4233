"""Regions from --roi: as voxels, as mean series and as mean effects."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from bids_surfmap.anatomy.hemisphere import HEMISPHERES
from bids_surfmap.anatomy.sampling import native_sampling
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import Entities, stem, subject_path, without
from bids_surfmap.dataset.regions import RegionFile, atlas_files, locate, region_files
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.dataset.surfaces import tissue_paths
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.gifti import read_map, stream_series
from bids_surfmap.formats.meshes import OutputMesh
from bids_surfmap.formats.tables import tsv_text
from bids_surfmap.formats.volumes import write_volume
from bids_surfmap.geometry.sphere import interpolation_matrix
from bids_surfmap.projection.reverse import majority, region_means, voxel_owners
from bids_surfmap.report.scales import named_scale
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.stage import Drawing, Stage

log = logging.getLogger(__name__)


class Regions:
    """One participant's regions, on whichever mesh they are wanted."""

    def __init__(self, cortex: Cortex, paths: Sequence[Path]) -> None:
        self.cortex = cortex
        self.drawn = [
            f for f in region_files(paths, cortex.inputs.label) if f.labels.hemi in cortex.hemis
        ]
        self.atlases = atlas_files(cortex.inputs.atlases) if cortex.registration != "none" else []
        self._owners: dict[tuple[str, str], Array] = {}
        self.files = [*self.drawn, *self.atlases]
        self.made_from = fingerprint(
            files=[file.path for file in self.files], anatomy=cortex.made_from
        )

    def owners(self, hemi: str, mesh: str) -> Array:
        """On the grid of the masks: each gray voxel's node of the native or the output mesh."""
        if (hemi, mesh) not in self._owners:
            cortex = self.cortex
            sampling = (
                native_sampling(cortex.native[hemi]) if mesh == "native" else cortex.sampling[hemi]
            )
            self._owners[hemi, mesh] = voxel_owners(
                *sampling.source.ribbon, cortex.mask_grid, sampling.shares
            )
        return self._owners[hemi, mesh]

    def as_voxels(self, file: RegionFile) -> Array:
        """By the viewer's rule, so that a region drawn there keeps its voxels."""
        mesh = self._locate(file)[1]
        mesh = mesh if mesh == self.cortex.inputs.mesh.name else "native"
        return np.asarray(
            np.append(self.on_mesh(file, mesh), 0)[self.owners(file.labels.hemi, mesh)]
        )

    def _locate(self, file: RegionFile) -> tuple[Array, str]:
        cortex, hemi, output = self.cortex, file.labels.hemi, self.cortex.inputs.mesh.name
        sizes = {
            "native": len(cortex.given[hemi].cortex),
            output: len(cortex.sampling[hemi].output.cortex),
        }
        return locate(file, sizes)

    def on_mesh(self, file: RegionFile, wanted: str) -> Array:
        cortex, hemi, output = self.cortex, file.labels.hemi, self.cortex.inputs.mesh.name
        values, mesh = self._locate(file)
        if mesh == wanted:
            return values
        if cortex.registration == "none":
            raise BadDataError(
                f"{file.path} is on a standard mesh, and the participant has no registered sphere. "
                "Pass --registration own, or give a region on the native mesh."
            )
        meshes = {output: cortex.inputs.mesh}
        source, target = (
            cortex.sphere(hemi)
            if name == "native"
            else meshes.get(name, OutputMesh(name)).sphere(hemi)
            for name in (mesh, wanted)
        )
        return majority(interpolation_matrix(source, target), values)

    @cached_property
    def areas(self) -> dict[str, dict[str, sparse.csr_array]]:
        """By hemisphere and name, the (1, nodes) area that each region has at each output node."""
        areas: dict[str, dict[str, sparse.csr_array]] = {hemi: {} for hemi in HEMISPHERES}
        for file in self.files:
            output = self.cortex.sampling[file.labels.hemi].output
            values = self.on_mesh(file, self.cortex.inputs.mesh.name) * output.cortex
            for number, name in enumerate(file.names, start=1):
                full = f"{file.label}.{name}" if file.labels.names else name
                row = (values == number) * output.midthickness.vertex_areas
                areas[file.labels.hemi][full] = sparse.csr_array(row[None])
        return {hemi: found for hemi, found in areas.items() if found}

    def means(self, maps: Mapping[str, Iterable[Array]]) -> Iterator[tuple[str, str, Array, float]]:
        """Each region's name, hemisphere, mean in each of the maps, and area with data."""
        for hemi, areas in self.areas.items():
            weights = sparse.vstack(list(areas.values()), format="csr")
            means, covered = np.moveaxis(
                np.array([region_means(weights, values) for values in maps[hemi]]), 0, -1
            )
            yield from (
                (name, hemi, mean, area[0])
                for name, mean, area in zip(areas, means, covered, strict=True)
            )


class RegionMaskStage(Stage):
    def __init__(self, regions: Regions) -> None:
        self._regions, cortex = regions, regions.cortex
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(cortex.files.entities)}_regions",
            title=f"Regions{cortex.session}",
            place=f"0{cortex.session} 3",
            made_from=fingerprint(files=tissue_paths(cortex.files), regions=regions.made_from),
        )

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, facts = self._regions.cortex, {}
        grid = cortex.mask_grid
        space = "MNI152Lin" if cortex.files.source == "template" else "T1w"
        for hemi in cortex.hemis:
            for file in (file for file in self._regions.drawn if file.labels.hemi == hemi):
                image = self._regions.as_voxels(file)
                kind = f"seg-{file.label}_dseg" if file.labels.names else f"label-{file.label}_mask"
                path = cortex.native_path(hemi, f"space-{space}_{kind}.nii.gz")
                sidecar = {"Sources": cortex.uris([file.path]), "Type": "ROI", "Units": "label"}
                write_volume(staging.file(path, sidecar), image.astype(np.int16), grid)
                if file.labels.names:
                    table = tsv_text(["index", "name"], enumerate(file.names, start=1))
                    staging.file(cortex.native_path(hemi, f"space-{space}_{kind}.tsv")).write_text(
                        table, "utf-8"
                    )
                if not image.any():
                    log.warning("%s holds no voxel that is half gray matter.", file.path)
                facts[f"{file.label}, {hemi}"] = (
                    f"{np.count_nonzero(image):,} voxels, from {file.path.name}"
                )
        return facts

    def draw(self) -> Iterator[Drawing]:
        cortex, count = self._regions.cortex, 0
        maps = {hemi: np.zeros(len(cortex.sampling[hemi].output.cortex)) for hemi in cortex.hemis}
        for file in self._regions.drawn:
            values = self._regions.on_mesh(file, cortex.inputs.mesh.name)
            maps[file.labels.hemi][values > 0] = values[values > 0] + count
            count += len(file.names)
        yield Drawing(
            "map",
            cortex.brain.draw(
                maps,
                named_scale("region", 0, count, "turbo"),
                "Regions",
                {h: m > 0 for h, m in maps.items()},
            ),
            "A region that is scattered in specks was drawn on another mesh.",
        )


class RegionTableStage(Stage):
    """Means over the regions: of a run's `series`, or else of a task's `effects` by contrast."""

    def __init__(
        self, regions: Regions, entities: Entities, upstream: Sequence[Stage],
        series: Mapping[str, Path] | None = None,
        effects: Mapping[str, Mapping[str, Path]] | None = None,
    ) -> None:  # fmt: skip
        self._regions, self._series, self._effects = regions, series, effects or {}
        cortex, kind = regions.cortex, "timeseries" if series else "effects"
        self._path = subject_path(
            cortex.settings.output_dir, "func", f"desc-roi_{kind}.tsv", entities, cortex.mesh
        )
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(entities, cortex.mesh)}_desc-roi_{kind}",
            title=f"Region {'series' if series else 'effects'}, {stem(without(entities, 'sub'))}",
            place=f"2 {stem(entities)} {kind}",
            made_from=fingerprint(regions=regions.made_from, maps=[s.made_from for s in upstream]),
        )

    def compute(self, staging: Staging) -> dict[str, str]:
        regions = self._regions
        if self._series:
            found = list(
                regions.means({hemi: stream_series(p) for hemi, p in self._series.items()})
            )
            text = tsv_text(
                [f"{name}_{hemi}" for name, hemi, _, _ in found], np.array([f[2] for f in found]).T
            )
        else:
            header = ["region", "hemi", "contrast", "effect", "area_mm2"]
            rows = [
                (name, hemi, contrast, mean[0], round(area, 1))
                for contrast, paths in self._effects.items()
                for name, hemi, mean, area in regions.means(
                    {h: [read_map(p)] for h, p in paths.items()}
                )
            ]
            text = tsv_text(header, rows)
            cells = [[*row[:3], f"{row[3]:.3g}", f"{row[4]:.0f}"] for row in rows[:40]]
            staging.summary["Listings"] = [
                ["Mean effects (the first 40), over the area with data.", header, cells]
            ]
        maps = [self._series] if self._series else self._effects.values()
        sidecar = {
            "Description": "Means over each region's nodes with data, weighted by their area.",
            "Sources": regions.cortex.uris(
                [*(p for m in maps for p in m.values()), *(f.path for f in regions.files)]
            ),
            "Units": "those of the sources",
        }
        staging.file(self._path, sidecar).write_text(text, encoding="utf-8")
        return {"Table": self._path.name}
