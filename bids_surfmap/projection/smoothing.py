"""Geodesic Gaussian smoothing, as the diffusion of heat along the surface.

Diffusion for a time sigma^2 / 2 is a Gaussian of width sigma. It conserves the area-weighted
mean, two smoothings add in quadrature, and nothing flows to or from a vertex without data.
"""

import numpy as np
from scipy import sparse, special

from bids_surfmap.arrays import Array
from bids_surfmap.compiled import compiled
from bids_surfmap.errors import BadDataError, UsageError
from bids_surfmap.geometry.laplacian import edge_conductances
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.threads import chunks

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))

_TOLERANCE = 1e-5
# The fastest vertex sets the number of steps, so the few in collapsed triangles are slowed.
_RATE_PERCENTILE = 99.9
_COLUMNS_AT_ONCE = 16


def smooth(mesh: Mesh, values: Array, *, fwhm_mm: float) -> Array:
    """Smooth (vertices,) or (vertices, t) along `mesh`, as float32.

    A vertex that is ever NaN stays NaN and takes no part.
    """
    if len(values) != mesh.n_vertices:
        raise BadDataError(f"there are {len(values)} values for {mesh.n_vertices} vertices")
    columns = values.reshape(len(values), -1)
    valid = np.asarray(np.isfinite(columns).all(axis=1))
    return Smoother(mesh, valid, fwhm_mm=fwhm_mm)(columns).reshape(values.shape)


class Smoother:
    """exp(t L) among the `valid` vertices, as a Chebyshev series in the Laplacian L."""

    def __init__(self, mesh: Mesh, valid: Array, *, fwhm_mm: float) -> None:
        if not 0 <= fwhm_mm < np.inf:
            raise UsageError(f"the smoothing width must be zero or more, not {fwhm_mm}")
        self._vertices = np.flatnonzero(valid)
        self._series = np.ones(1, np.float32)
        if fwhm_mm == 0 or not valid.any():
            return
        weights = edge_conductances(mesh)[self._vertices][:, self._vertices]
        if weights.nnz == 0:
            return
        outflow = weights.sum(axis=1)
        areas = np.maximum(mesh.vertex_areas[self._vertices], 1e-12)
        fastest = np.percentile((outflow / areas)[outflow > 0], _RATE_PERCENTILE)
        # Scaled like this, the eigenvalues of I + L / fastest lie between -1 and 1.
        rates = sparse.csr_array(weights / np.maximum(areas * fastest, outflow)[:, None])
        self._starts = rates.indptr.astype(np.int64)
        self._others = rates.indices.astype(np.uint32)
        self._rates = rates.data.astype(np.float32)
        self._series = _exponential_series(fastest * (fwhm_mm / FWHM_PER_SIGMA) ** 2 / 2)

    def __call__(self, values: Array) -> Array:
        """(vertices, t) to the same, float32, NaN outside the valid vertices."""
        smoothed = np.full(values.shape, np.nan, np.float32)
        for part in chunks(values.shape[1], _COLUMNS_AT_ONCE):
            smoothed[self._vertices, part] = self._diffuse(values[self._vertices, part])
        return smoothed

    def _diffuse(self, values: Array) -> Array:
        if len(self._series) == 1:
            return values
        current = np.array(values, np.float32, order="C")
        previous, change = current.copy(), np.zeros_like(current)
        for order, coefficient in enumerate(self._series[1:], start=1):
            gain = np.float32(1 if order == 1 else 2)
            _next_term(self._starts, self._others, self._rates, gain, current, previous)
            current, previous = previous, current
            # Summing differences keeps a large baseline out of the rounding error.
            change += coefficient * (current - values)
        return np.asarray(values + change)


def _exponential_series(reach: float) -> Array:
    """Chebyshev coefficients of exp(reach (x - 1)) on [-1, 1], which sum to one."""
    orders = np.arange(int(6 * np.sqrt(reach)) + 12)
    series = special.ive(orders, reach) * np.where(orders == 0, 1, 2)
    series = series[np.cumsum(series[::-1])[::-1] > _TOLERANCE]
    return np.asarray(series / series.sum(), np.float32)


@compiled
def _next_term(
    starts: Array, others: Array, rates: Array, gain: np.float32, current: Array, previous: Array
) -> None:
    """Overwrite `previous` with the next Chebyshev term."""
    n_columns = current.shape[1]
    flow = np.empty(n_columns, np.float32)
    for i in range(len(current)):
        for k in range(n_columns):
            flow[k] = 0
        for edge in range(starts[i], starts[i + 1]):
            j, rate = others[edge], rates[edge]
            for k in range(n_columns):
                flow[k] += rate * (current[j, k] - current[i, k])
        for k in range(n_columns):
            previous[i, k] = current[i, k] + (current[i, k] - previous[i, k] + gain * flow[k])
