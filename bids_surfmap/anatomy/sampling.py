"""Put a hemisphere on the mesh that results are given on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_surfmap.anatomy.hemisphere import Hemisphere
from bids_surfmap.arrays import Sparse
from bids_surfmap.geometry.mesh import Mesh, same_triangles
from bids_surfmap.geometry.sphere import interpolation_matrix, share_matrix


@dataclass(frozen=True, eq=False)
class Sampling:
    """Where voxels are read, and where the values go.

    Projections are built on `source`, the finer of the two meshes. `shares` (output nodes, source
    vertices) composes with them to reach `output`, and leaves out the medial wall of both.
    `interpolate` (output nodes, native vertices) reads a native map at the nodes.
    """

    source: Hemisphere
    output: Hemisphere
    interpolate: Sparse
    spheres: tuple[Mesh, Mesh] | None = None

    @cached_property
    def conserve(self) -> Sparse:
        """(output nodes, native vertices), for amounts such as area: their total is kept."""
        return share_matrix(*self.spheres) if self.spheres else self.interpolate

    @cached_property
    def shares(self) -> Sparse:
        if self.source is self.output:
            return _keep(self.output)
        return sparse.csr_array(
            _keep(self.output) @ self.conserve @ _keep(self.source), dtype=np.float32
        )


def native_sampling(hemisphere: Hemisphere) -> Sampling:
    return Sampling(hemisphere, hemisphere, sparse.eye_array(len(hemisphere.cortex), format="csr"))


def standard_sampling(hemisphere: Hemisphere, sphere: Mesh, target: Mesh) -> Sampling:
    """`sphere` is the hemisphere's registered sphere; `target` is the standard mesh's."""
    if same_triangles(sphere, target) and np.allclose(sphere.points, target.points, atol=1e-3):
        return native_sampling(hemisphere)
    # Coordinates are interpolated, not data (Saad et al. 2004).
    interpolate = interpolation_matrix(sphere, target)
    output = Hemisphere(
        white=target.with_points(interpolate @ hemisphere.white.points),
        pial=target.with_points(interpolate @ hemisphere.pial.points),
        cortex=interpolate @ hemisphere.cortex.astype(float) > 0.5,
        center=hemisphere.center and target.with_points(interpolate @ hemisphere.center.points),
    )
    source = output if target.n_vertices >= sphere.n_vertices else hemisphere
    return Sampling(source, output, interpolate, (sphere, target))


def _keep(hemisphere: Hemisphere) -> Sparse:
    return sparse.csr_array(sparse.diags_array(hemisphere.cortex.astype(np.float32)))
