"""One anatomy: its surfaces, its output mesh and its operators, each made when first needed."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bids_surfmap.anatomy.hemisphere import HEMISPHERES, Hemisphere
from bids_surfmap.anatomy.registration import Folding
from bids_surfmap.anatomy.sampling import Sampling, native_sampling, standard_sampling
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.anatomy import AnatomyFiles
from bids_surfmap.dataset.folders import bids_uri
from bids_surfmap.dataset.names import Entities, mesh_entities, subject_path
from bids_surfmap.dataset.steps import fingerprint
from bids_surfmap.dataset.study import Inputs, Placed
from bids_surfmap.dataset.surfaces import (
    anatomy_paths,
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
from bids_surfmap.geometry.grid import Grid, same_grid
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


def choose_registration(files: AnatomyFiles, inputs: Inputs, settings: Settings) -> str:
    """Either "given", "own", or "none" where there is no sphere and nothing needs one."""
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
        self.session = f", session {files.entities['ses']}" if "ses" in files.entities else ""
        self.tries_active_fit = (
            settings.fit in ("auto", "active") and tissue_source(files) is not None
        )
        self._fit = f"shift {settings.shift_mm:g} mm" if settings.fit == "shift" else settings.fit
        self.given_made_from = fingerprint(files=anatomy_paths(files))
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
        self._inflations: dict[str, tuple[Mesh, Array]] = {}
        self.projection = {
            "Projection": settings.projection,
            "ProjectionParameters": with_defaults(
                settings.projection, settings.projection_parameters
            ),
            "ExcludeNoisyVoxels": settings.exclude_noisy_voxels,
        }
        self._last_weights: tuple[object, Grid, dict[str, Weights]] | None = None

    def each_side(self, function: Callable[[str], Result]) -> dict[str, Result]:
        results = map_threads(function, HEMISPHERES, self.settings.nprocs)
        return dict(zip(HEMISPHERES, results, strict=True))

    def native_path(self, hemi: str, ending: str) -> Path:
        """An anatomical output that is vertex for vertex with the input."""
        return subject_path(
            self.settings.output_dir, "anat", ending, self.files.entities, {"hemi": hemi}
        )

    def fitted_path(self, hemi: str) -> Path:
        return self.native_path(hemi, "desc-fitted_midthickness.surf.gii")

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
            "CoordinateSpace": "T1w" if self.files.surfaces else "MNI152",
            "Anatomy": self.files.source,
            "MedialWall": self.medial_wall_basis,
        }

    def map_sidecar(self, hemi: str, **settings: Any) -> dict[str, Any]:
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
                "SmoothingFWHM": self.settings.fwhm_mm,
                **settings,
            },
        }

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
        return (
            mean_curvature(self.given[hemi].white)
            if self.files.surfaces
            else load_template(hemi).curvature
        )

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

    def weights(self, placed: Placed, grid: Grid, alignment: Array) -> dict[str, Weights]:
        """From voxels to the output mesh. Runs on one grid share the operator."""
        route = (
            placed.run.space,
            placed.route.transforms,
            placed.route.distortion,
            alignment.tobytes(),
        )
        last = self._last_weights
        if last is None or last[0] != route or not same_grid(last[1], grid, tolerance_mm=0):
            sampling = self.sampling
            moved = place(placed, {hemi: sampling[hemi].source for hemi in HEMISPHERES}, alignment)

            def build(hemi: str) -> Weights:
                method = self.settings.projection, self.settings.projection_parameters
                source = build_weights(*moved[hemi].ribbon, grid, *method)
                return source.onto(sampling[hemi].shares)

            last = self._last_weights = None  # Freed before the next is built.
            last = self._last_weights = route, grid, self.each_side(build)
        return last[2]

    def forget_weights(self) -> None:
        self._last_weights = None

    @cached_property
    def brain(self) -> Brain:
        return Brain(
            {h: read_gifti_surface(self.anat_path(h, "inflated.surf.gii")) for h in HEMISPHERES},
            {h: read_map(self.anat_path(h, "sulc.shape.gii")) for h in HEMISPHERES},
        )
