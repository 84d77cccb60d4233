"""The template's inflated surfaces, rendered once for each mesh."""

from functools import cache
from pathlib import Path

from bids_surfmap.anatomy.hemisphere import HEMISPHERES
from bids_surfmap.formats.meshes import OutputMesh, inflated_template
from bids_surfmap.report.brains import Brain


@cache
def template_brain(name: str, files: tuple[Path, ...] = ()) -> Brain:
    sides = {
        hemi: inflated_template(OutputMesh(name, files).sphere(hemi), hemi) for hemi in HEMISPHERES
    }
    return Brain(
        {h: side[0] for h, side in sides.items()}, {h: side[1] for h, side in sides.items()}
    )
