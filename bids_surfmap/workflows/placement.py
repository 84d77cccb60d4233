"""Where the surfaces lie in a run's image: by the dataset's transforms, and by our alignment."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bids_surfmap.anatomy.alignment import align_rigid
from bids_surfmap.anatomy.hemisphere import Hemisphere
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.study import Placed
from bids_surfmap.formats.template import MNI305_TO_MNI152
from bids_surfmap.formats.transforms import map_points
from bids_surfmap.formats.volumes import read_volume
from bids_surfmap.geometry.grid import Grid, apply_affine

log = logging.getLogger(__name__)


def move_points(placed: Placed, points: Array, alignment: Array) -> Array:
    """(n, 3) points of the anatomy, moved into the run's image. The data never move."""
    if placed.run.space == "MNI305" and placed.anatomy.source == "template":
        points = apply_affine(np.linalg.inv(MNI305_TO_MNI152), points)
    for transform in placed.route.transforms:
        points = map_points(transform, points)
    points = apply_affine(alignment, points)
    return map_points(placed.route.distortion, points) if placed.route.distortion else points


def place(
    placed: Placed, hemispheres: Mapping[str, Hemisphere], alignment: Array
) -> dict[str, Hemisphere]:
    move = partial(move_points, placed, alignment=alignment)
    # One hemisphere after the other, since a warp field is large.
    return {hemi: hemisphere.moved(move) for hemi, hemisphere in hemispheres.items()}


def align_run(
    placed: Placed, hemispheres: Mapping[str, Hemisphere], mean: Array, grid: Grid
) -> dict[str, Any]:
    """The alignment to the run's `mean` image, as its sidecar gives it."""
    matrix, route = np.eye(4), placed.route
    if route.session_image:
        start = align_rigid(list(hemispheres.values()), *read_volume(route.session_image))
        matrix = start.matrix
        if not start.has_contrast:
            log.warning("The surfaces could not be aligned to %s.", route.session_image)

    first = align_rigid(list(place(placed, hemispheres, matrix).values()), mean, grid)
    matrix = first.matrix @ matrix
    if route.distortion and first.accepted:
        # The surfaces have moved within the field, and so are bent a little differently.
        matrix = (
            align_rigid(list(place(placed, hemispheres, matrix).values()), mean, grid).matrix
            @ matrix
        )
    if not first.accepted:
        log.warning(
            "%s: the alignment is rejected, since %s. The surfaces stay where %s put them; check "
            "their outlines in the report.",
            placed.run.path.name,
            "it does not improve the cost"
            if first.has_contrast
            else "the gray-white contrast is nowhere clear",
            "the transform"
            if route.transforms
            else "the session's anatomical image"
            if route.session_image
            else "the headers",
        )
    points = move_points(placed, next(iter(hemispheres.values())).white.points, np.eye(4))
    return {
        "Accepted": first.accepted,
        "CostBefore": round(first.cost_before, 4),
        "CostAfter": round(first.cost_after, 4),
        "MeanDisplacement": round(
            float(np.linalg.norm(apply_affine(matrix, points) - points, axis=1).mean()), 3
        ),
        "Matrix": matrix.round(8).tolist(),
    }
