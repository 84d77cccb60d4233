"""Carry values between two meshes through their spheres, which must be in register."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_surfmap.arrays import Array, Sparse
from bids_surfmap.errors import BadDataError
from bids_surfmap.geometry.icosahedron import SPHERE_RADIUS_MM
from bids_surfmap.geometry.mesh import Mesh, lengths, side_lengths, triangle_areas, unit
from bids_surfmap.threads import chunks

_MOST_STRAYS = 100
_ROUNDNESS_TOLERANCE = 0.05
_SAMPLES_PER_NODE_SPACING = 2.5


def centered_sphere(mesh: Mesh) -> Mesh:
    """The sphere moved to the origin and scaled to 100 mm. Some tools add an offset."""
    system = np.column_stack([2 * mesh.points, np.ones(mesh.n_vertices)])
    center = np.linalg.lstsq(system, (mesh.points**2).sum(axis=1), rcond=None)[0][:3]
    radii = lengths(mesh.points - center)
    if not np.ptp(radii) < _ROUNDNESS_TOLERANCE * radii.mean():
        raise BadDataError(
            f"it is not a sphere: its radius runs from {radii.min():.0f} to {radii.max():.0f} mm"
        )
    return mesh.with_points(unit(mesh.points - center) * SPHERE_RADIUS_MM)


def interpolation_matrix(source: Mesh, target: Mesh) -> Sparse:
    """(target nodes, source vertices): barycentric weights where each node's ray meets `source`."""
    corners = unit(source.points)[source.triangles]
    tree = KDTree(corners.mean(axis=1), balanced_tree=False)
    rays = unit(target.points)
    found = np.zeros(len(rays), np.intp)
    weights = np.zeros((len(rays), 3))
    pending = np.arange(len(rays))
    # The nearest center is usually the right triangle; slivers need a wider search.
    for n_candidates in (2, 8, 64, 1024, len(corners)):
        if n_candidates > 1024 and len(pending) > _MOST_STRAYS:
            break
        ranks = np.arange(1, min(n_candidates, len(corners)) + 1)
        for part in chunks(len(pending), 200_000 // n_candidates):
            nodes = pending[part]
            candidates = tree.query(rays[nodes], ranks)[1]
            found[nodes], weights[nodes] = _best_triangle(corners, candidates, rays[nodes])
        pending = pending[weights[pending].min(axis=1) < -1e-6]
    if len(pending):
        raise BadDataError(f"the sphere has holes: {len(pending)} nodes meet no triangle")
    weights = np.maximum(weights, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    return sparse.csr_array(
        (weights.ravel(), source.triangles[found].ravel(), np.arange(0, weights.size + 1, 3)),
        shape=(target.n_vertices, source.n_vertices),
    )


def _best_triangle(corners: Array, candidates: Array, rays: Array) -> tuple[Array, Array]:
    a, b, c = np.moveaxis(corners[candidates], 2, 0)
    volumes = np.stack(
        [np.einsum("nkd,nd->nk", np.cross(p, q), rays) for p, q in ((b, c), (c, a), (a, b))], -1
    )
    total = volumes.sum(axis=-1, keepdims=True)
    usable = (np.abs(total) > 1e-18) & (np.einsum("nkd,nd->nk", a + b + c, rays) > 0)[..., None]
    weights = np.divide(volumes, total, out=np.full_like(volumes, -np.inf), where=usable)
    rows, best = np.arange(len(rays)), weights.min(axis=-1).argmax(axis=1)
    return candidates[rows, best], weights[rows, best]


def share_matrix(source: Mesh, target: Mesh) -> Sparse:
    """(target nodes, source vertices): the part of each vertex that lies in each node's cell.

    Columns sum to one, so however coarse the target is, nothing is skipped, and amounts such as
    area and volume are conserved. A node's cell is the part of the sphere nearest to it.
    """
    tree = KDTree(target.points, balanced_tree=False)
    spacing = np.sqrt(target.vertex_areas.mean())
    longest = side_lengths(source).max(axis=1)
    divisions = np.ceil(longest / spacing * _SAMPLES_PER_NODE_SPACING).astype(int).clip(1)
    # Cells are convex: a triangle whose corners share one lies wholly inside it.
    corner_cells = tree.query(source.points)[1][source.triangles]
    divisions[np.ptp(corner_cells, axis=1) == 0] = 1
    areas = np.maximum(triangle_areas(source), 1e-12)

    shares = sparse.csr_array((target.n_vertices, source.n_vertices))
    for n in np.unique(divisions):
        samples = triangle_samples(n)
        alike = np.flatnonzero(divisions == n)
        for part in chunks(len(alike), 300_000 // len(samples)):
            triangles = source.triangles[alike[part]]
            cells = tree.query(samples @ source.points[triangles])[1]
            weights = areas[alike[part], None, None] * samples / len(samples)
            rows, columns = np.broadcast_arrays(cells[:, :, None], triangles[:, None, :])
            shares += sparse.csr_array(
                (weights.ravel(), (rows.ravel(), columns.ravel())), shape=shares.shape
            )
    return shares @ sparse.diags_array(1 / np.maximum(shares.sum(axis=0), 1e-30))


def triangle_samples(divisions: int) -> Array:
    """(divisions^2, 3) barycentric centers of the equal parts of an evenly divided triangle."""
    i, j = np.indices((divisions, divisions)).reshape(2, -1)
    upright = i + j < divisions
    u = np.where(upright, i + 1 / 3, divisions - i - 1 / 3) / divisions
    v = np.where(upright, j + 1 / 3, divisions - j - 1 / 3) / divisions
    return np.column_stack([1 - u - v, u, v])
