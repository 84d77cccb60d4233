import numpy as np
import pytest

from bids_surfmap import icosahedral_sphere
from bids_surfmap.geometry.mesh import adjacency, triangle_normals, unit


@pytest.mark.parametrize("n", [1, 2, 3, 7, 20])
def test_is_a_closed_outward_sphere(n):
    mesh = icosahedral_sphere(n)
    assert (mesh.n_vertices, len(mesh.triangles)) == (10 * n * n + 2, 20 * n * n)
    assert adjacency(mesh).nnz == 2 * 30 * n * n
    assert (np.sum(triangle_normals(mesh) * mesh.points[mesh.triangles[:, 0]], axis=1) > 0).all()


@pytest.mark.parametrize("side", ["lh", "rh"])
def test_ld8_is_sumas(real_data, side):
    rows = np.loadtxt(real_data / f"formats/suma/std.8_{side}.sphere.reg.asc", skiprows=2)[:, :3]
    mesh = icosahedral_sphere(8)
    np.testing.assert_allclose(unit(mesh.points), unit(rows[:642]), atol=2e-5)
    np.testing.assert_array_equal(mesh.triangles, rows[642:])
