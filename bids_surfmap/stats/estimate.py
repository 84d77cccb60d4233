"""A contrast's estimate at each vertex, and the combination of runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.stats.distributions import t_to_z


@dataclass(frozen=True, eq=False)
class Estimate:
    """`effect`, its `variance` and their degrees of freedom `dof`: (vertices,), NaN if no data."""

    effect: Array
    variance: Array
    dof: Array

    @property
    def t(self) -> Array:
        return np.asarray(self.effect / np.sqrt(self.variance))

    @property
    def z(self) -> Array:
        return t_to_z(self.t, self.dof)


def fixed_effects(estimates: Sequence[Estimate]) -> Estimate:
    """The precision-weighted mean at each vertex, over the runs that have data there."""
    precisions = np.array([1 / estimate.variance for estimate in estimates])
    effects = np.array([estimate.effect for estimate in estimates])
    total = np.nansum(precisions, axis=0)
    total[total == 0] = np.nan
    dof = np.nansum([estimate.dof for estimate in estimates], axis=0)
    return Estimate(
        effect=np.nansum(effects * precisions, axis=0) / total,
        variance=1 / total,
        dof=np.where(np.isnan(total), np.nan, dof),
    )


def mean_of_present(maps: Array) -> Array:
    """(maps, vertices) to (vertices,): the plain mean of those that are not NaN."""
    count = np.isfinite(maps).sum(axis=0)
    return np.asarray(np.nansum(maps, axis=0, dtype=np.float64) / np.where(count, count, np.nan))


def join(estimates: Sequence[Estimate]) -> Estimate:
    """Estimates for consecutive sets of vertices, as one."""
    return Estimate(
        np.concatenate([estimate.effect for estimate in estimates]),
        np.concatenate([estimate.variance for estimate in estimates]),
        np.concatenate([estimate.dof for estimate in estimates]),
    )
