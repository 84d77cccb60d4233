import numpy as np
from scipy.spatial import Delaunay

from bids_surfmap import Mesh
from bids_surfmap.geometry.laplacian import edge_conductances
from tests.phantoms import distance, sheet


def test_flipping_reaches_the_planar_delaunay_triangulation():
    mesh = sheet(8, jitter=0.24)
    reference = Mesh(mesh.points, Delaunay(mesh.points[:, :2]).simplices)
    assert {frozenset(t) for t in mesh.triangles} != {frozenset(t) for t in reference.triangles}
    inner = distance(mesh.points, 0) < 5
    ours, theirs = (edge_conductances(m).toarray()[inner] for m in (mesh, reference))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_a_linear_function_is_harmonic():
    mesh = sheet(8, jitter=0.24)
    weights, ramp = edge_conductances(mesh), mesh.points @ (2, -3, 0)
    flow = weights @ ramp - weights.sum(axis=1) * ramp
    assert np.abs(flow[distance(mesh.points, 0) < 5]).max() < 1e-3
