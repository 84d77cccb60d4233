"""The one-sample t test at every node, corrected by flipping the participants' signs."""

from dataclasses import dataclass

import numpy as np

from bids_surfmap.arrays import Array
from bids_surfmap.errors import BadDataError, UsageError
from bids_surfmap.progress import report_progress
from bids_surfmap.stats.distributions import Tail, fdr_adjusted, t_to_z, toward_tail, z_to_p
from bids_surfmap.threads import chunks, map_threads

_NODES_AT_ONCE = 1024
_FLIPS_AT_ONCE = 256
# The unflipped data must tie with themselves, in whatever order their sums were taken.
_TIE = 1e-7


@dataclass(frozen=True, eq=False)
class GroupResult:
    """Maps of (nodes,), NaN where no test was made; `n` counts who has data at each node.

    `null_max_z` holds the most extreme z of each permutation, the observed data first.
    """

    effect: Array
    t: Array
    z: Array
    n: Array
    p_uncorrected: Array
    p_fdr: Array
    p_max_t: Array
    null_max_z: Array


def one_sample_test(
    effects: Array,
    *,
    n_permutations: int = 5000,
    tail: Tail = "two",
    min_coverage: float = 0.8,
    seed: int = 0,
    n_threads: int = 1,
) -> GroupResult:
    """Test the mean of `effects` (participants, nodes) against zero; NaN marks missing data.

    A node is tested with those who have it, if they are at least `min_coverage` of everyone. All
    nodes form one family. Every sign pattern is used once if there are at most `n_permutations`.
    """
    if tail not in ("two", "positive", "negative") or n_permutations < 1:
        raise UsageError("tail must be two, positive or negative, and n_permutations at least 1")
    if effects.ndim != 2 or len(effects) < 2:
        raise BadDataError("a group test needs (participants, nodes), with at least two rows")
    n, mean, deviation = _moments(effects)
    enough = n >= max(2, np.ceil(min_coverage * len(effects) - 1e-9))
    tested = enough & (deviation > 1e-7 * np.abs(mean))
    if not tested.any():
        raise BadDataError("no node has data that vary among enough participants")

    t = np.full(len(n), np.nan)
    t[tested] = mean[tested] / deviation[tested] * np.sqrt(n[tested])
    z = t_to_z(t, n - 1)
    signs = sign_flips(len(effects), n_permutations, seed)
    null = _null_maxima(effects, np.where(tested, n, 0), signs, tail, n_threads)
    observed = toward_tail(z, tail)
    null[0] = np.nanmax(observed)
    reached = len(null) - np.searchsorted(np.sort(null), observed - _TIE)
    p = z_to_p(z, tail)
    return GroupResult(
        effect=np.where(enough, mean, np.nan),
        t=t,
        z=z,
        n=n,
        p_uncorrected=p,
        p_fdr=fdr_adjusted(p),
        p_max_t=np.where(tested, reached / len(null), np.nan),
        null_max_z=null,
    )


def sign_flips(n_participants: int, n_permutations: int, seed: int) -> Array:
    """(permutations, participants) of 1 and -1. The first row flips nobody, so p is never zero."""
    if 2**n_participants <= n_permutations:
        flipped = np.arange(2**n_participants)[:, None] >> np.arange(n_participants) & 1
    else:
        flipped = np.random.default_rng(seed).integers(2, size=(n_permutations, n_participants))
        flipped[0] = 0
    return (1 - 2 * flipped).astype(np.int8)


def _moments(effects: Array) -> tuple[Array, Array, Array]:
    """The count, mean and standard deviation of the values present at each node."""
    n = np.zeros(effects.shape[1], int)
    mean, deviation = np.zeros((2, len(n)))
    for part in chunks(len(n), _NODES_AT_ONCE):
        values = effects[:, part].astype(np.float64)
        present = np.isfinite(values)
        n[part] = present.sum(axis=0)
        mean[part] = values.sum(axis=0, where=present) / n[part].clip(1)
        squares = ((values - mean[part]) ** 2).sum(axis=0, where=present)
        deviation[part] = np.sqrt(squares / (n[part] - 1).clip(1))
    return n, mean, deviation


def _null_maxima(effects: Array, n: Array, signs: Array, tail: Tail, n_threads: int) -> Array:
    """The most extreme z over the nodes with n > 0, for each row of signs.

    Flipping leaves a node's sum of squares as it is. So among nodes of equal n, t rises with the
    sum of the normalized values, and only each maximum has to be turned into z.
    """
    batches = [
        (count, nodes[part])
        for count in np.unique(n[n > 0])
        for nodes in [np.flatnonzero(n == count)]
        for part in chunks(len(nodes), _NODES_AT_ONCE)
    ]

    def largest_sums(batch: tuple[int, Array]) -> Array:
        values = np.nan_to_num(effects[:, batch[1]].astype(np.float64), posinf=0, neginf=0)
        values /= np.linalg.norm(values, axis=0)
        parts = chunks(len(signs), _FLIPS_AT_ONCE)
        return np.concatenate([toward_tail(signs[p] @ values, tail).max(axis=1) for p in parts])

    sums: dict[int, Array] = {}
    for part in chunks(len(batches), 4 * n_threads):
        results = map_threads(largest_sums, batches[part], n_threads)
        for (count, _), result in zip(batches[part], results, strict=True):
            sums[count] = np.maximum(sums.get(count, result), result)
        report_progress("permutations", part.stop, len(batches))
    z = [
        t_to_z(total * np.sqrt((count - 1) / np.maximum(count - total**2, 1e-14)), count - 1)
        for count, total in sums.items()
    ]
    return np.asarray(np.max(z, axis=0))
