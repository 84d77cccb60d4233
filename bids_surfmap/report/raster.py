"""A software renderer: which part of a mesh is seen at each pixel."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_surfmap.arrays import Array, Sparse
from bids_surfmap.compiled import compiled
from bids_surfmap.geometry.mesh import Mesh, unit, vertex_normals

_LIGHT = unit(np.array([-0.25, 0.45, 1.0]))
_AMBIENT = 0.42


@dataclass(frozen=True, eq=False)
class View:
    """`covered` is (height, width). For those pixels, `interpolate` (pixels, vertices) gives any
    map's value and `light` the brightness, so one view serves every map."""

    covered: Array
    interpolate: Sparse
    light: Array


def render_view(mesh: Mesh, axes: Array, *, size_px: tuple[int, int], px_per_mm: float) -> View:
    """An orthographic view. The rows of `axes` point right, up and toward the viewer."""
    height, width = size_px
    seen = mesh.points @ axes.T
    seen -= (seen.min(axis=0) + seen.max(axis=0)) / 2
    screen = seen * (px_per_mm, -px_per_mm, 1) + (width / 2, height / 2, 0)
    front, weights = np.full(size_px, -1, np.int32), np.zeros((height, width, 3), np.float32)
    _rasterize(screen, mesh.triangles, np.full(size_px, -np.inf), front, weights)

    covered = front >= 0
    corners = mesh.triangles[front[covered]]
    interpolate = sparse.csr_array(
        (weights[covered].ravel(), corners.ravel(), np.arange(0, corners.size + 1, 3)),
        shape=(len(corners), mesh.n_vertices),
    )
    facing = np.abs(vertex_normals(mesh) @ axes.T @ _LIGHT).astype(np.float32)
    return View(covered, interpolate, _AMBIENT + (1 - _AMBIENT) * (interpolate @ facing))


@compiled
def _rasterize(screen: Array, triangles: Array, depth: Array, front: Array, weights: Array) -> None:
    height, width = depth.shape
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        ax, ay, bx, by = screen[a, 0], screen[a, 1], screen[b, 0], screen[b, 1]
        cx, cy = screen[c, 0], screen[c, 1]
        area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
        if area == 0:
            continue
        for y in range(max(int(min(ay, by, cy)), 0), min(int(max(ay, by, cy)) + 1, height)):
            for x in range(max(int(min(ax, bx, cx)), 0), min(int(max(ax, bx, cx)) + 1, width)):
                u = ((x - ax) * (cy - ay) - (cx - ax) * (y - ay)) / area
                v = ((bx - ax) * (y - ay) - (x - ax) * (by - ay)) / area
                z = (1 - u - v) * screen[a, 2] + u * screen[b, 2] + v * screen[c, 2]
                if u >= -1e-9 and v >= -1e-9 and u + v <= 1 + 1e-9 and z > depth[y, x]:
                    depth[y, x], front[y, x] = z, t
                    weights[y, x, 0], weights[y, x, 1], weights[y, x, 2] = 1 - u - v, u, v
