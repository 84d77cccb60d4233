"""A linear model of the participants' effects, fitted under many rearrangements at once.

Nuisance terms are taken out first, and their residuals are what is rearranged (Freedman and Lane
1983). With several variance groups, t is Welch's, and F has the correction of Welch's analysis of
variance, as in the G statistic (Winkler et al. 2014).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bids_surfmap.arrays import Array

_RANK_TOLERANCE = 1e-8
_FLAT = 1e-7


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`design` (rows, columns), `contrast` (k, columns), and each row's variance group from 0."""

    design: Array
    contrast: Array
    groups: Array

    @property
    def nuisance(self) -> Array:
        return np.asarray(self.design @ linalg.null_space(self.contrast))

    @property
    def needs_sign_flips(self) -> bool:
        """Permuting would leave a mean as it is, and would mix up unequal variances."""
        ones = np.ones(len(self.design))
        left = ones - self.nuisance @ np.linalg.lstsq(self.nuisance, ones, rcond=None)[0]
        return bool(self.groups.max() > 0 or np.abs(left).max() > 1e-6)


class SubsetModel:
    """The model for the rows that are `present`, as they are at some set of nodes."""

    def __init__(self, hypothesis: Hypothesis, present: Array) -> None:
        self.rows = np.flatnonzero(present)
        design, groups = hypothesis.design[self.rows], hypothesis.groups[self.rows]
        self._basis, triangle = np.linalg.qr(design)
        self._members = [groups == group for group in range(hypothesis.groups.max() + 1)]
        self._dofs = np.array(
            [np.sum(1 - (self._basis[m] ** 2).sum(axis=1)) for m in self._members]
        )
        independent = (
            np.abs(triangle.diagonal())
            > _RANK_TOLERANCE * np.linalg.norm(design, axis=0)[: len(triangle)]
        )
        self.is_testable = len(design) > design.shape[1] and bool(
            independent.all() and self._dofs.min() > 0.5
        )
        if self.is_testable:
            self._nuisance = np.linalg.qr(hypothesis.nuisance[self.rows])[0]
            # From coefficients of the basis to the contrast's estimates.
            self._to_effects = hypothesis.contrast @ np.linalg.inv(triangle)
            self._grams = np.array([self._basis[m].T @ self._basis[m] for m in self._members])
            self._spreads = self._to_effects @ self._grams @ self._to_effects.T

    def prepare(self, values: Array) -> tuple[Array, Array, Array]:
        """From (present rows, nodes): the nuisance model's residuals, of length 1, at the nodes
        that vary; which those are; and every node's effect, or NaN in an F test."""
        residuals = values - self._nuisance @ (self._nuisance.T @ values)
        effects = self._to_effects @ (self._basis.T @ residuals)
        norms = np.linalg.norm(residuals, axis=0)
        varies = np.minimum(np.ptp(values, axis=0), norms) > _FLAT * np.abs(values).max(axis=0)
        effect = effects[0] if len(effects) == 1 else np.full(len(varies), np.nan)
        return residuals[:, varies] / norms[varies], varies, effect

    def statistic(
        self, residuals: Array, arrangements: Array, *, flips: bool
    ) -> tuple[Array, Array]:
        """t, or the square root of F, and the error's degrees of freedom, as (arrangements, nodes).

        `arrangements` holds signs or a permutation of all rows. The dtype of `residuals` is kept.
        """
        kind = residuals.dtype.type
        if flips:
            bases = arrangements[:, None, self.rows] * self._basis.T
        else:  # Among the rows that are present, the order that the permutation gives them.
            bases = self._basis[
                arrangements[:, self.rows].argsort(axis=1).argsort(axis=1)
            ].transpose(0, 2, 1)
        n, p, _ = bases.shape
        parts = [
            ((bases * members).astype(kind).reshape(n * p, -1) @ residuals).reshape(n, p, -1)
            for members in self._members
        ]
        fitted = sum(parts[1:], parts[0])
        variances = []
        for members, part, gram, dof in zip(
            self._members, parts, self._grams, self._dofs, strict=True
        ):
            power = (
                np.einsum("rv,rv->v", residuals, residuals, dtype=kind)
                if members.all()
                else (residuals[members] ** 2).sum(axis=0)
            )
            explained = part if members.all() else 2 * part - gram.astype(kind) @ fitted
            left = power - (
                fitted[:, 0] * explained[:, 0]
                if p == 1
                else np.einsum("npv,npv->nv", fitted, explained)
            )
            variances.append(
                np.maximum(left, np.finfo(kind).eps * power + np.finfo(kind).tiny) / kind(dof)
            )
        effects = (
            fitted * kind(self._to_effects[0, 0])
            if p == 1
            else self._to_effects.astype(kind) @ fitted
        )
        return (
            self._t(effects[:, 0], variances)
            if len(self._to_effects) == 1
            else self._root_f(effects, variances)
        )

    def _t(self, effects: Array, variances: list[Array]) -> tuple[Array, Array]:
        shares = [
            float(spread[0, 0]) * variance
            for spread, variance in zip(self._spreads, variances, strict=True)
        ]
        total = sum(shares[1:], shares[0])
        if len(shares) == 1:
            return effects / np.sqrt(total), np.array([[self._dofs[0]]], effects.dtype)
        scatter = sum(
            (share / total) ** 2 / float(dof) for share, dof in zip(shares, self._dofs, strict=True)
        )
        return effects / np.sqrt(total), np.asarray(1 / scatter)

    def _root_f(self, effects: Array, variances: list[Array]) -> tuple[Array, Array]:
        k, rows = len(self._to_effects), list(np.moveaxis(effects, 1, 0))
        covariance: list[list[Any]] = [
            [
                sum(float(s[i, j]) * v for s, v in zip(self._spreads, variances, strict=True))
                for j in range(k)
            ]
            for i in range(k)
        ]
        wald = np.zeros_like(rows[0])
        for i in range(k):  # Gaussian elimination, for all nodes at once.
            wald += rows[i] ** 2 / covariance[i][i]
            for j in range(i + 1, k):
                factor = covariance[j][i] / covariance[i][i]
                rows[j] = rows[j] - factor * rows[i]
                covariance[j] = [
                    a - factor * b for a, b in zip(covariance[j], covariance[i], strict=True)
                ]
        if len(variances) == 1:
            return np.sqrt(wald / k), np.array([[self._dofs[0]]], effects.dtype)
        weights = [
            int(members.sum()) / v for members, v in zip(self._members, variances, strict=True)
        ]
        total = sum(weights)
        unevenness = sum(
            (1 - w / total) ** 2 / float(dof) for w, dof in zip(weights, self._dofs, strict=True)
        )
        correction = 1 + 2 * (k - 1) / (k * (k + 2)) * unevenness
        return np.sqrt(wald / k / correction), np.asarray(k * (k + 2) / (3 * unevenness))
