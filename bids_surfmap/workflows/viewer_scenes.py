"""The viewer's anatomy: a participant's, or the template's for the group."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from bids_surfmap.anatomy.auditory.regions import REGIONS
from bids_surfmap.anatomy.hemisphere import HEMISPHERES, Hemisphere
from bids_surfmap.anatomy.sampling import standard_sampling
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import mesh_entities, stem
from bids_surfmap.dataset.regions import RegionFile, on_standard_mesh
from bids_surfmap.dataset.surfaces import load_anatomical_image
from bids_surfmap.formats.gifti import read_gifti_surface, read_map
from bids_surfmap.formats.meshes import OutputMesh, flat_template, inflated_template
from bids_surfmap.formats.template import load_template
from bids_surfmap.geometry.grid import Grid, grid_around
from bids_surfmap.geometry.voxelize import fraction_inside
from bids_surfmap.projection.reverse import majority, voxel_owners
from bids_surfmap.report.bundle import Bundle
from bids_surfmap.report.scene import SceneSide, write_scene
from bids_surfmap.workflows.region_stage import Regions

# The image is kept this far beyond the tissue, which is well short of the face.
_MARGIN_MM = 3.0
_TEMPLATE_VOXEL_MM = 1.5
_FILES = {
    "white": "white",
    "fitted": "midthickness",
    "pial": "pial",
    "inflated": "inflated",
    "flat": "flat",
}


def participant_scene(bundle: Bundle, regions: Regions) -> dict[str, Any]:
    cortex, mesh = regions.cortex, regions.cortex.inputs.mesh

    def side(hemi: str) -> SceneSide:
        paths = {kind: cortex.anat_path(hemi, f"{name}.surf.gii") for kind, name in _FILES.items()}
        surfaces = {kind: read_gifti_surface(path) for kind, path in paths.items() if path.exists()}
        if cortex.registration != "none":
            surfaces["sphere"] = cortex.sphere(hemi) if mesh.is_native else mesh.sphere(hemi)
        labels = {
            f.label: (regions.on_mesh(f, mesh.name), f.names)
            for f in regions.files
            if f.labels.hemi == hemi
        }
        auditory = cortex.native_path(hemi, "space-fsnative_seg-auditory_dseg.label.gii")
        if auditory.exists():
            labels["auditory"] = (
                majority(cortex.sampling[hemi].interpolate, read_map(auditory)),
                REGIONS,
            )
        return SceneSide(
            stem(cortex.files.entities, {"hemi": hemi}, cortex.mesh),
            surfaces,
            read_map(cortex.anat_path(hemi, "sulc.shape.gii")),
            regions.owners(hemi, mesh.name),
            labels,
        )

    grid, is_open = cortex.mask_grid, cortex.files.segmentation is not None
    sides, anatomical = cortex.each_side(side), load_anatomical_image(cortex.files)
    if is_open:
        tissue = np.float32(1) * np.any([side.owners >= 0 for side in sides.values()], axis=0)
    else:
        tissue = _drawn_tissue(cortex.given.values(), grid)
    if anatomical:
        reach = 2 * np.ceil(_MARGIN_MM / grid.voxel_size_mm).astype(int) + 1
        near = ndimage.maximum_filter(tissue > 0, reach)
        tissue = np.where(near, np.nan_to_num(anatomical[0]), 0)
    return write_scene(bundle, sides, tissue, grid, is_open=is_open)


def template_scene(
    bundle: Bundle, mesh: OutputMesh, atlases: Sequence[RegionFile]
) -> dict[str, Any]:
    anatomies = [load_template(hemi).anatomy for hemi in HEMISPHERES]
    points = np.concatenate([side.pial.points for side in anatomies])
    grid, sides = grid_around(points, voxel_mm=_TEMPLATE_VOXEL_MM, margin_mm=_MARGIN_MM), {}
    for hemi, anatomy in zip(HEMISPHERES, anatomies, strict=True):
        sphere = mesh.sphere(hemi)
        sampling = standard_sampling(anatomy, load_template(hemi).sphere, sphere)
        output, (inflated, folds) = sampling.output, inflated_template(sphere, hemi)
        surfaces = {
            "white": output.white,
            "fitted": output.midthickness,
            "pial": output.pial,
            "inflated": inflated,
            "sphere": sphere,
        }
        if flat := flat_template(sphere, hemi):
            surfaces["flat"] = flat
        sides[hemi] = SceneSide(
            stem({"hemi": hemi}, mesh_entities(mesh.name)),
            surfaces,
            folds,
            voxel_owners(*sampling.source.ribbon, grid, sampling.shares),
            {
                f.label: (on_standard_mesh(f, mesh), f.names)
                for f in atlases
                if f.labels.hemi == hemi
            },
        )
    return write_scene(bundle, sides, _drawn_tissue(anatomies, grid), grid, is_open=False)


def _drawn_tissue(sides: Iterable[Hemisphere], grid: Grid) -> Array:
    """Like a T1w image: white matter bright, and gray matter darker."""
    surfaces = [mesh for side in sides for mesh in (side.white, side.pial)]
    return sum(
        (fraction_inside(mesh, grid, rays_per_side=1) for mesh in surfaces),
        np.zeros(grid.shape, np.float32),
    )
