"""t or F to z by table, since a permutation test does that hundreds of millions of times."""

from functools import cache

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.compiled import compiled
from bids_surfmap.stats.distributions import f_to_z, t_to_z

_N_SIZES, _N_DOFS = 1024, 128
_HALFWAY = 6.0
_MOST_INVERSE_DOF = 2.0


@cache
def z_table(n_rows: int) -> Array:
    """Even in sqrt(1 / dof), and in s / (s + 6) with s the size of t or the square root of F."""
    squeezed = np.arange(_N_SIZES + 1) / _N_SIZES
    sizes = _HALFWAY * squeezed / np.maximum(1 - squeezed, 1e-5)
    dofs = (
        1 / np.maximum(_MOST_INVERSE_DOF * (np.arange(_N_DOFS + 1) / _N_DOFS) ** 2, 1e-7)[:, None]
    )
    z = (
        t_to_z(sizes + 0 * dofs, dofs)
        if n_rows == 1
        else f_to_z(sizes**2 + 0 * dofs, n_rows, dofs).clip(0)
    )
    return np.asarray(z, np.float32)


@compiled
def look_up_z(
    table: Array,
    statistics: Array,
    dofs: Array,
    nodes: Array,
    lowest: float,
    highest: float,
    z: Array,
) -> None:
    """Write into the columns `nodes` of `z`, within limits. `dofs` may be a single (1, 1) value."""
    varies = dofs.size > 1
    place = min(np.sqrt(1 / (dofs[0, 0] * _MOST_INVERSE_DOF)), 0.9999) * _N_DOFS
    for row in range(len(statistics)):
        for k in range(len(nodes)):
            if varies:
                place = min(np.sqrt(1 / (dofs[row, k] * _MOST_INVERSE_DOF)), 0.9999) * _N_DOFS
            size = abs(statistics[row, k])
            along = min(size / (size + _HALFWAY), 0.99999) * _N_SIZES
            if not (along >= 0 and place >= 0):
                continue
            i, j = np.uint32(place), np.uint32(along)
            near = table[i, j] + (along - j) * (table[i, j + 1] - table[i, j])
            far = table[i + 1, j] + (along - j) * (table[i + 1, j + 1] - table[i + 1, j])
            value = np.copysign(near + (place - i) * (far - near), statistics[row, k])
            z[row, nodes[k]] = min(max(value, lowest), highest)
