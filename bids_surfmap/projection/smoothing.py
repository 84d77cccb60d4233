"""Geodesic Gaussian smoothing, as the diffusion of heat along the surface.

Diffusion for a time sigma^2 / 2 is a Gaussian of width sigma. It conserves the area-weighted
mean, two smoothings add in quadrature, and nothing flows to or from a vertex without data.
"""

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bids_surfmap.arrays import Array
from bids_surfmap.compiled import compiled
from bids_surfmap.errors import BadDataError, UsageError
from bids_surfmap.geometry.laplacian import edge_conductances
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.projection.product import LANES, in_blocks

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))

_TOLERANCE = 1e-4
# The fastest vertex sets the number of steps, so the few in collapsed triangles are slowed.
_RATE_PERCENTILE = 99


def smooth(mesh: Mesh, values: Array, *, fwhm_mm: float) -> Array:
    """Smooth (vertices,) or (vertices, t) along `mesh`, as float32.

    A vertex that is ever NaN stays NaN and takes no part.
    """
    if len(values) != mesh.n_vertices:
        raise BadDataError(f"there are {len(values)} values for {mesh.n_vertices} vertices")
    valid = np.asarray(np.isfinite(values.reshape(len(values), -1)).all(axis=1))
    smoother = Smoother(mesh, valid, fwhm_mm=fwhm_mm)
    return smoother(values) if values.ndim == 1 else in_blocks(smoother, values)


class Smoother:
    """exp(t L) among the `valid` vertices, as a Chebyshev series in the Laplacian L."""

    def __init__(self, mesh: Mesh, valid: Array, *, fwhm_mm: float) -> None:
        if not 0 <= fwhm_mm < np.inf:
            raise UsageError(f"the smoothing width must be zero or more, not {fwhm_mm}")
        self._valid, self._vertices = valid, np.flatnonzero(valid)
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
        # Neighbors that are near in memory halve the time.
        order = reverse_cuthill_mckee(rates, symmetric_mode=True)
        self._vertices, rates = self._vertices[order], rates[order][:, order]
        self._rates = sparse.csr_array(rates, dtype=np.float32)
        self._series = _exponential_series(fastest * (fwhm_mm / FWHM_PER_SIGMA) ** 2 / 2)

    def __call__(self, values: Array) -> Array:
        """(vertices,) or (vertices, LANES) to the same, float32, NaN outside the valid vertices."""
        if len(self._series) == 1:
            return np.where(
                self._valid.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan
            ).astype(np.float32, copy=False)
        start = np.ascontiguousarray(values[self._vertices], np.float32)
        current, previous, total = start.copy(), start.copy(), np.zeros_like(start)
        starts, others = (a.astype(np.uint32) for a in (self._rates.indptr, self._rates.indices))
        # Each term is kept with its change from the start, so that a baseline is never rounded.
        for order, coefficient in enumerate(self._series[1:], start=1):
            gain = np.float32(min(order, 2))
            if values.ndim == 1:
                flow = self._rates @ current - (self._rates @ np.ones_like(current)) * current
                previous = 2 * current - previous + gain * flow
                total += coefficient * (previous - start)
            else:
                flat = (block.reshape(-1) for block in (current, previous, start, total))
                _next_term(starts, others, self._rates.data, gain, coefficient, *flat)
            current, previous = previous, current
        smoothed = np.full(values.shape, np.nan, np.float32)
        smoothed[self._vertices] = start + total
        return smoothed


def _exponential_series(reach: float) -> Array:
    """Chebyshev coefficients of exp(reach (x - 1)) on [-1, 1], which sum to one."""
    orders = np.arange(int(6 * np.sqrt(reach)) + 12)
    series = special.ive(orders, reach) * np.where(orders == 0, 1, 2)
    series = series[np.cumsum(series[::-1])[::-1] > _TOLERANCE]
    return np.asarray(series / series.sum(), np.float32)


@compiled
def _next_term(
    starts: Array, others: Array, rates: Array, gain: np.float32, coefficient: np.float32,
    current: Array, previous: Array, start: Array, total: Array,
) -> None:  # fmt: skip
    """Overwrite `previous` with the next Chebyshev term, and add its part to `total`."""
    flow = np.empty(LANES, np.float32)
    for i in range(len(starts) - 1):
        own = np.uint64(i * LANES)
        for k in range(LANES):
            flow[k] = 0
        for edge in range(starts[i], starts[i + 1]):
            rate, other = rates[edge], np.uint64(others[edge]) * np.uint64(LANES)
            for k in range(LANES):
                flow[k] += rate * (current[other + np.uint64(k)] - current[own + np.uint64(k)])
        for k in range(LANES):
            at = own + np.uint64(k)
            flow[k] = current[at] + (current[at] - previous[at] + gain * flow[k])
        for k in range(LANES):
            previous[own + np.uint64(k)] = flow[k]
        for k in range(LANES):
            flow[k] = coefficient * (flow[k] - start[own + np.uint64(k)])
        for k in range(LANES):
            total[own + np.uint64(k)] += flow[k]
