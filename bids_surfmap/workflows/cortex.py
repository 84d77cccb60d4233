"""One anatomy: its surfaces, its output mesh and its operators, each made when first needed."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from bids_surfmap.anatomy.depth.columns import Columns
from bids_surfmap.anatomy.hemisphere import HEMISPHERES, Hemisphere
from bids_surfmap.anatomy.registration import Folding
from bids_surfmap.anatomy.sampling import Sampling, native_sampling, standard_sampling
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.anatomy import AnatomyFiles
from bids_surfmap.dataset.folders import bids_uri
from bids_surfmap.dataset.names import Entities, mesh_entities, stem, subject_path
from bids_surfmap.dataset.steps import fingerprint
from bids_surfmap.dataset.study import Inputs, Placed
from bids_surfmap.dataset.surfaces import (
    anatomy_paths,
    in_t1w_space,
    load_anatomical_image,
    load_hemisphere,
    medial_wall_basis,
    tissue_paths,
    tissue_source,
    with_template_wall,
)
from bids_surfmap.formats.files import digest
from bids_surfmap.formats.gifti import read_gifti_surface, read_map
from bids_surfmap.formats.meshes import OutputMesh
from bids_surfmap.formats.surfaces import read_sphere
from bids_surfmap.formats.template import load_template
from bids_surfmap.formats.volumes import open_image
from bids_surfmap.geometry.grid import Grid, grid_around, same_grid
from bids_surfmap.geometry.inflation import inflate
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.geometry.shape import mean_curvature
from bids_surfmap.projection.methods import build_weights, with_defaults
from bids_surfmap.projection.operator import Weights
from bids_surfmap.report.brains import Brain
from bids_surfmap.threads import map_threads
from bids_surfmap.workflows.placement import place
from bids_surfmap.workflows.settings import Settings

Result = TypeVar("Result")
# The layered part of a structure that has one boundary; the colliculus is about this deep.
_NOMINAL_THICKNESS_MM = 3.0


def choose_registration(files: AnatomyFiles, inputs: Inputs, settings: Settings) -> str:
    """Either "given", "own", or "none" where there is no sphere and nothing needs one."""
    if files.segmentation:
        return "none"
    if not files.surfaces or settings.registration != "auto":
        return settings.registration if files.surfaces else "given"
    if all(side.sphere for side in files.surfaces.values()):
        return "given"
    return "none" if inputs.mesh.is_native and not (settings.atlas or settings.regions) else "own"


@lru_cache(maxsize=2)
def _template_sampling(hemi: str, mesh: OutputMesh, cortex: bytes) -> Sampling:
    """It is the same for every participant who has no surfaces."""
    template = load_template(hemi)
    anatomy = replace(template.anatomy, cortex=np.frombuffer(cortex, bool))
    return standard_sampling(anatomy, template.sphere, mesh.sphere(hemi))


class Cortex:
    def __init__(self, files: AnatomyFiles, inputs: Inputs, settings: Settings) -> None:
        self.files = files
        self.inputs = inputs
        self.settings = settings
        self.folder = settings.output_dir / f"sub-{inputs.label}"
        self.work_dir = settings.work_root / f"sub-{inputs.label}"
        self.mesh = mesh_entities(inputs.mesh.name)
        self.scene = stem(files.entities, self.mesh)
        self.session = f", session {files.entities['ses']}" if "ses" in files.entities else ""
        self.tries_active_fit = (
            settings.fit in ("auto", "active")
            and not files.segmentation
            and tissue_source(files) is not None
        )
        self._fit = f"shift {settings.shift_mm:g} mm" if settings.fit == "shift" else settings.fit
        source = files.segmentation
        self.has_one_boundary = bool(source and (source.kind == "mask" or source.structure))
        self.nominal_mm = max([_NOMINAL_THICKNESS_MM, *settings.depth_range_mm])
        self.depth_model = settings.depth_model or "distance"
        structure = [source.structure, self.nominal_mm] if source and self.has_one_boundary else []
        self.given_made_from = fingerprint(files=anatomy_paths(files), structure=structure)
        self.depth_made_from = fingerprint(given=self.given_made_from, model=self.depth_model)
        images = tissue_paths(files) if self.tries_active_fit else []
        self.fit_made_from = fingerprint(files=images, given=self.given_made_from, fit=self._fit)
        self.registration = choose_registration(files, inputs, settings)
        self._spheres = [
            side.sphere for side in files.surfaces.values() if self.registration == "given"
        ]
        self.sphere_made_from = fingerprint(
            files=self._spheres, given=self.given_made_from, how=self.registration
        )
        self.made_from = fingerprint(
            files=inputs.mesh.files,
            fit=self.fit_made_from,
            sphere=self.sphere_made_from,
            mesh=inputs.mesh.name,
        )
        self._curvatures: dict[str, Array] = {}
        self._inflations: dict[str, tuple[Mesh, Array]] = {}
        self.projection = {
            "Projection": settings.projection,
            "ProjectionParameters": with_defaults(
                settings.projection, settings.projection_parameters
            ),
            "ExcludeNoisyVoxels": settings.exclude_noisy_voxels,
        }
        if any(placed.run.on_surface for placed in inputs.runs):
            self.projection = {"Projection": "none"}
        self._last_weights: tuple[object, Grid, dict[str, Weights]] | None = None

    @property
    def hemis(self) -> tuple[str, ...]:
        return HEMISPHERES

    @property
    def has_depth(self) -> bool:
        return self.settings.resolves_depth or self.files.segmentation is not None

    def each_side(self, function: Callable[[str], Result]) -> dict[str, Result]:
        results = map_threads(function, self.hemis, self.settings.nprocs)
        return dict(zip(self.hemis, results, strict=True))

    def native_path(self, hemi: str, ending: str) -> Path:
        """An anatomical output that is vertex for vertex with the input."""
        return subject_path(
            self.settings.output_dir, "anat", ending, self.files.entities, {"hemi": hemi}
        )

    def fitted_path(self, hemi: str) -> Path:
        return self.native_path(hemi, "desc-fitted_midthickness.surf.gii")

    def segmented_path(self, hemi: str, kind: str) -> Path:
        return self.native_path(hemi, f"desc-segmented_{kind}.surf.gii")

    def columns_path(self, hemi: str) -> Path:
        return self.folder / "log" / self.native_path(hemi, "columns.npy").name

    def sphere_path(self, hemi: str) -> Path:
        return self.native_path(hemi, "space-fsaverage_desc-reg_sphere.surf.gii")

    def anat_path(self, hemi: str, ending: str) -> Path:
        """An anatomical output on the output mesh."""
        parts = self.files.entities, {"hemi": hemi}, self.mesh
        return subject_path(self.settings.output_dir, "anat", ending, *parts)

    def func_path(self, source: Entities, hemi: str, ending: str, *details: Entities) -> Path:
        parts = source, {"hemi": hemi}, self.mesh, *details
        return subject_path(self.settings.output_dir, "func", ending, *parts)

    def uris(self, paths: Iterable[Path | None]) -> list[str]:
        links = {"": self.settings.output_dir, **self.inputs.links}
        return [bids_uri(path, links) for path in paths if path]

    def anat_sidecar(self) -> dict[str, Any]:
        images = tissue_paths(self.files) if self.tries_active_fit else []
        return {
            "Sources": self.uris(
                dict.fromkeys([*anatomy_paths(self.files), *self._spheres, *images])
            ),
            "Units": "mm",
            "CoordinateSpace": "MNI152" if self.files.source == "template" else "T1w",
            "Anatomy": self.files.source,
            "MedialWall": self.medial_wall_basis,
        }

    def map_sidecar(self, hemi: str, depth: int = 0, **settings: Any) -> dict[str, Any]:
        """What every functional map says. A group must agree on all of `Settings`."""
        return {
            "Surface": self.uris([self.anat_path(hemi, "midthickness.surf.gii")])[0],
            "Settings": {
                "Mesh": self.inputs.mesh.name,
                "MeshSpheres": [digest(path)[:16] for path in self.inputs.mesh.files],
                "Anatomy": self.files.source,
                "Fit": self._fit if self.files.surfaces else "midpoint",
                "Align": self.settings.align,
                **self.projection,
                **self.layering(depth),
                "SmoothingFWHM": self.settings.fwhm_mm,
                **settings,
            },
        }

    def layering(self, depth: int) -> dict[str, Any]:
        """What decides the part of the tissue that is read. Depth 0 is all of it, or the range."""
        if depth:
            return {"Depths": self.settings.depths, "DepthModel": self.depth_model}
        return (
            {"DepthRangeMm": list(self.settings.depth_range_mm)}
            if self.settings.depth_range_mm
            else {}
        )

    @property
    def medial_wall_basis(self) -> str:
        return medial_wall_basis(self.files, registered=self.registration != "none")

    @cached_property
    def given(self) -> dict[str, Hemisphere]:
        """In T1w space; the template in MNI152."""
        return self.each_side(partial(load_hemisphere, self.files))

    def inflation(self, hemi: str) -> tuple[Mesh, Array]:
        """The inflated native surface, and its sulcal depth."""
        if not self.files.surfaces:
            return load_template(hemi).inflated, load_template(hemi).sulcal_depth
        if hemi not in self._inflations:
            self._inflations[hemi] = inflate(self.given[hemi].white)
        return self._inflations[hemi]

    def curvature(self, hemi: str) -> Array:
        if self.files.source == "template":
            return load_template(hemi).curvature
        if hemi not in self._curvatures:
            self._curvatures[hemi] = mean_curvature(self.given[hemi].white)
        return self._curvatures[hemi]

    def folding(self, hemi: str, sphere: Mesh) -> Folding:
        return Folding(
            sphere, self.inflation(hemi)[1], self.curvature(hemi), self.given[hemi].cortex
        )

    def sphere(self, hemi: str) -> Mesh:
        """The registered sphere. Like the fitted center, it is read back from its file, so that a
        resumed run is the same as a whole one."""
        return (
            read_sphere(self.sphere_path(hemi))
            if self.files.surfaces
            else load_template(hemi).sphere
        )

    @cached_property
    def native(self) -> dict[str, Hemisphere]:
        """With the fitted center, and the medial wall as registration has completed it."""
        given = self.given

        def complete(hemi: str) -> Hemisphere:
            side, cortex = given[hemi], given[hemi].cortex
            if self.registration != "none":
                cortex = with_template_wall(self.files, hemi, cortex, self.sphere(hemi))
            return replace(side, cortex=cortex, center=read_gifti_surface(self.fitted_path(hemi)))

        return self.each_side(complete) if self.files.surfaces else given

    @cached_property
    def sampling(self) -> dict[str, Sampling]:
        native, mesh = self.native, self.inputs.mesh

        def sample(hemi: str) -> Sampling:
            if mesh.is_native:
                return native_sampling(native[hemi])
            if not self.files.surfaces:
                return _template_sampling(hemi, mesh, native[hemi].cortex.tobytes())
            return standard_sampling(native[hemi], self.sphere(hemi), mesh.sphere(hemi))

        return self.each_side(sample)

    @cached_property
    def mask_grid(self) -> Grid:
        """The voxels that regions are given in: the anatomical image's, if there is one."""
        if anatomical := load_anatomical_image(self.files):
            return anatomical[1]
        if self.files.segmentation:
            return in_t1w_space(self.files, open_image(self.files.segmentation.path).grid)
        points = np.concatenate([side.pial.points for side in self.native.values()])
        return grid_around(points, voxel_mm=1, margin_mm=3)

    @cached_property
    def columns(self) -> dict[str, Columns]:
        """From the native vertices, once the depth stage is done."""
        return self.each_side(
            lambda h: Columns.of_table(np.load(self.columns_path(h)).astype(float))
        )

    def layer(self, hemi: str, depth: int) -> Hemisphere:
        """The part of the tissue that is read, on the mesh that projections are built on."""
        sampling = self.sampling[hemi]
        if not self.layering(depth):
            return sampling.source
        columns, inside = self.columns[hemi], sampling.source.cortex
        columns = (
            columns.onto(sampling.interpolate) if sampling.source is sampling.output else columns
        )
        if depth:
            ends = [
                columns.at_fraction(k / self.settings.depths, self.depth_model)
                for k in (depth - 1, depth)
            ]
        else:
            low, high = self.settings.depth_range_mm
            ends = [columns.at_mm(low), columns.at_mm(high)]
            inside = inside & (low < columns.thickness + columns.outward) & (high > -columns.inward)
        inner, outer = map(sampling.source.white.with_points, ends)
        return Hemisphere(inner, outer, inside)

    def weights(
        self, placed: Placed, grid: Grid, alignment: Array, depth: int
    ) -> dict[str, Weights]:
        """From voxels to the output mesh. Runs on one grid share the operator."""
        route = placed.route
        key = placed.run.space, route.transforms, route.distortion, alignment.tobytes(), depth
        last = self._last_weights
        if last is None or last[0] != key or not same_grid(last[1], grid, tolerance_mm=0):
            sampling = self.sampling
            moved = place(placed, {hemi: self.layer(hemi, depth) for hemi in self.hemis}, alignment)

            def build(hemi: str) -> Weights:
                method = self.settings.projection, self.settings.projection_parameters
                source, shares = (
                    build_weights(*moved[hemi].ribbon, grid, *method),
                    sampling[hemi].shares,
                )
                if self.layering(depth):
                    shares = shares @ sparse.diags_array(moved[hemi].cortex.astype(np.float32))
                return source.onto(shares)

            last = self._last_weights = None  # Freed before the next is built.
            last = self._last_weights = key, grid, self.each_side(build)
        return last[2]

    def forget_weights(self) -> None:
        self._last_weights = None

    def _inflated_files(self) -> tuple[dict[str, Mesh], dict[str, Array]]:
        return (
            {h: read_gifti_surface(self.anat_path(h, "inflated.surf.gii")) for h in self.hemis},
            {h: read_map(self.anat_path(h, "sulc.shape.gii")) for h in self.hemis},
        )

    @cached_property
    def brain(self) -> Brain:
        return Brain(*self._inflated_files())
