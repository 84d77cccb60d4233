"""Surfaces and vertex masks, in whichever format the file name says."""

import os
from pathlib import Path

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.files import reading
from bids_surfmap.formats.freesurfer import (
    read_label_vertices,
    read_scanner_surface,
    read_stored_surface,
)
from bids_surfmap.formats.gifti import read_gifti_surface, read_map
from bids_surfmap.formats.text import read_text
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.geometry.sphere import centered_sphere


def read_surface(path: str | os.PathLike[str]) -> Mesh:
    """An anatomical surface in scanner RAS mm, from a GIFTI or FreeSurfer file.

    SUMA's `.asc` files say nothing of their space, and are given as they are stored.
    """
    path = Path(path)
    if path.suffix == ".asc":
        return _read_ascii(path)
    return read_gifti_surface(path) if _is_gifti(path) else read_scanner_surface(path)


def read_sphere(path: Path) -> Mesh:
    """A sphere about the origin, with a radius of 100 mm."""
    is_freesurfers = path.suffix != ".asc" and not _is_gifti(path)
    mesh = read_stored_surface(path) if is_freesurfers else read_surface(path)
    with reading(path, "spherical surface"):
        return centered_sphere(mesh)


def read_vertex_mask(path: Path, n_vertices: int) -> Array:
    """(n_vertices,) bool, from a GIFTI map or a FreeSurfer label."""
    if _is_gifti(path):
        mask = read_map(path) > 0
    else:
        vertices = read_label_vertices(path)
        mask = np.isin(np.arange(n_vertices), vertices)
        if mask.sum() < len(np.unique(vertices)):
            mask = mask[:0]
    if len(mask) != n_vertices:
        raise BadDataError(
            f"{path} was not made for a surface of {n_vertices} vertices. "
            "Give the one that belongs to these surfaces."
        )
    return mask


def _read_ascii(path: Path) -> Mesh:
    with reading(path, "FreeSurfer ASCII surface"):
        counts, *rows = (
            line.split() for line in read_text(path).splitlines() if line.strip() and line[0] != "#"
        )
        n_points, n_triangles = map(int, counts)
        table = np.array([row[:3] for row in rows[: n_points + n_triangles]], float).reshape(
            n_points + n_triangles, 3
        )
        return Mesh(table[:n_points], table[n_points:])


def _is_gifti(path: Path) -> bool:
    return path.name.endswith((".gii", ".gii.gz"))
