"""The fsaverage5 template that nilearn ships, and the standard meshes."""

from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np

from bids_surfmap.anatomy.hemisphere import Hemisphere
from bids_surfmap.anatomy.medial_wall import cortex_from_thickness
from bids_surfmap.arrays import Array
from bids_surfmap.formats.gifti import read_gifti_surface, read_map
from bids_surfmap.formats.surfaces import read_sphere
from bids_surfmap.geometry.grid import apply_affine
from bids_surfmap.geometry.icosahedron import icosahedral_sphere
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.geometry.sphere import interpolation_matrix

# FreeSurfer's published affine from fsaverage's own space.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0.0, 0.0, 0.0, 1.0],
    ]
)


@dataclass(frozen=True, eq=False)
class Template:
    """One hemisphere. `anatomy` is in MNI152; `sulcal_depth` is positive in sulci."""

    anatomy: Hemisphere
    sphere: Mesh
    inflated: Mesh
    sulcal_depth: Array


@cache
def load_template(hemi: str) -> Template:
    white, pial = (read_gifti_surface(_template_file(name, hemi)) for name in ("white", "pial"))
    # Averaging blurs the rim of the wall, so the thin patch is two rings too small.
    cortex = cortex_from_thickness(white, read_map(_template_file("thick", hemi)), grow_rings=2)
    return Template(
        anatomy=Hemisphere(white, pial, cortex).moved(lambda p: apply_affine(MNI305_TO_MNI152, p)),
        sphere=read_sphere(_template_file("sphere", hemi)),
        inflated=read_gifti_surface(_template_file("infl", hemi)),
        sulcal_depth=read_map(_template_file("sulc", hemi)),
    )


@cache
def standard_sphere(mesh_name: str, hemi: str) -> Mesh:
    """The sphere of `ldN` or `fsaverage5`, in register with fsaverage."""
    if mesh_name == "fsaverage5":
        return load_template(hemi).sphere
    return icosahedral_sphere(int(mesh_name.removeprefix("ld")))


@cache
def inflated_template(mesh_name: str, hemi: str) -> tuple[Mesh, Array]:
    """The template's inflated surface and sulcal depth on a standard mesh."""
    template, sphere = load_template(hemi), standard_sphere(mesh_name, hemi)
    interpolate = interpolation_matrix(template.sphere, sphere)
    inflated = sphere.with_points(interpolate @ template.inflated.points)
    return inflated, interpolate @ template.sulcal_depth


def template_midthickness(mesh_name: str, hemi: str) -> Mesh:
    """In MNI152, on a standard mesh."""
    template, sphere = load_template(hemi), standard_sphere(mesh_name, hemi)
    interpolate = interpolation_matrix(template.sphere, sphere)
    return sphere.with_points(interpolate @ template.anatomy.midthickness.points)


def _template_file(name: str, hemi: str) -> Path:
    # By path, since importing nilearn.datasets takes seconds.
    folder = Path(str(resources.files("nilearn"))) / "datasets" / "data" / "fsaverage5"
    return folder / f"{name}_{'left' if hemi == 'L' else 'right'}.gii.gz"
