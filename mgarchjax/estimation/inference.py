"""The covariance of the estimates, from the estimating equations of every stage."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import Normalised, trait
from mgarchjax.declarations.description import check_choice
from mgarchjax.errors import ModelError
from mgarchjax.estimation.estimates import Block, Estimates
from mgarchjax.estimation.identification import FEWEST_EVENTS, of_rare_events, unfed_memories
from mgarchjax.estimation.plan import Plan
from mgarchjax.estimation.status import binding_limits, some_of

KINDS = ("robust", "hessian", "opg")
# The smallest eigenvalue, at a unit diagonal, that counts as curvature.
_FLAT = 1e-9
_MOST_PARAMETERS = 10_000


class Uncertainty(NamedTuple):
    """A covariance with NaN for each parameter that has no standard error, and why not."""

    covariance: np.ndarray
    on_bound: np.ndarray
    flat: np.ndarray
    unfed: np.ndarray
    rare: np.ndarray

    def reasons(self, labels: Sequence[str]) -> list[str]:
        causes = (
            (
                self.on_bound,
                "on a bound, where the usual theory fails; the others take it as given",
            ),
            (
                self.flat,
                "the likelihood is flat or not concave there, so the data do not pin it down",
            ),
            (
                self.unfed,
                "the shocks' weight is within noise of zero, and without it the memory is not "
                "identified",
            ),
            (
                self.rare,
                f"its regressor marks fewer than {FEWEST_EVENTS} observations, too few to show "
                "their own variance; kind='hessian' takes that from the model",
            ),
        )
        return [
            f"No standard error for {some_of(list(compress(labels, mask)))}: {cause}."
            for mask, cause in causes
            if mask.any()
        ]


class Inference:
    """The derivatives at one window's estimates, which every kind of standard error shares."""

    def __init__(self, plan: Plan, estimates: Estimates, sample: Sample) -> None:
        layout = plan.layout
        self._units = estimates.units
        self._free = np.isnan(plan.fixed)
        for name, count in trait(plan.model, Normalised).normalised_entries().items():
            self._free[layout.positions(name)[:count]] = False
        if layout.size > _MOST_PARAMETERS:
            raise ModelError(
                f"Standard errors for {layout.size:,} parameters would not fit in memory; the "
                f"limit is {_MOST_PARAMETERS:,}. A targeted model has far fewer parameters."
            )
        self._blocks = [
            block
            for stage in plan.deciding_stages
            for block in stage.equations(plan, estimates.theta, sample)
        ]
        self._rare = of_rare_events(layout, sample) & self._free
        self._unfed, point = np.zeros(layout.size, bool), estimates.theta / self._units
        for slots, jacobian, *_, is_score in self._blocks:
            curvature = -jacobian[:, slots] * np.outer(self._units[slots], self._units[slots])
            # Other equations' Jacobians are no curvature, and say nothing of precision.
            if (is_score or plan.composite) and np.isfinite(curvature).all():
                for memory in unfed_memories(layout, slots, point, curvature, self._free):
                    self._unfed[memory] = self._free[memory]
        self._normals = layout.normals(binding_limits(layout, estimates, plan.fixed))
        for weights in trait(plan.model, Normalised).normalisations(plan.dim):
            normal = np.zeros(layout.size)
            for name, weight in weights.items():
                normal[layout.slices[name]] = weight * self._units[layout.slices[name]]
            self._normals = np.vstack([self._normals, normal / np.linalg.norm(normal)])

    def uncertainty(self, kind: str) -> Uncertainty:
        """The sandwich A⁻¹ B A⁻ᵀ, with A the Jacobian and B the outer product of the terms.

        "hessian" and "opg" use the information equality in each likelihood stage, to replace its
        B by its A or the reverse. With one stage, they are the textbook inverses.
        """
        check_choice("kind", kind, KINDS)
        size = len(self._units)
        on_bound, flat = np.zeros(size, bool), np.zeros(size, bool)
        bases, jacobians, terms = [], [], []
        for block in self._blocks:
            slots, units = block.slots, self._units[block.slots]
            jacobian = block.jacobian * units[:, None] * self._units
            scores = block.terms * units
            if kind == "opg" and block.is_score:
                jacobian[:, slots] = -scores.T @ scores
            curvature = -jacobian[:, slots]
            basis, on_bound[slots], flat[slots] = self._directions(block, curvature)
            scores = scores @ basis
            if kind == "hessian" and block.is_score:
                scores = _with_outer_product(scores, basis.T @ curvature @ basis)
            if kind == "robust" or len(self._blocks) > 1:
                scores = scores + (block.via_targets * units) @ basis
            bases.append(np.zeros((size, basis.shape[1])))
            bases[-1][slots] = basis
            jacobians.append(basis.T @ np.nan_to_num(jacobian))
            terms.append(scores)

        unfed = self._unfed & ~(on_bound | flat)
        rare = self._rare & ~(on_bound | flat) & (kind != "hessian")
        covariance = np.full((size, size), np.nan)
        if self._blocks:
            basis = np.hstack(bases)
            influence = basis @ np.linalg.solve(np.vstack(jacobians) @ basis, np.hstack(terms).T)
            influence[on_bound | flat | unfed | rare | ~self._free] = np.nan
            influence *= self._units[:, None]
            covariance = influence @ influence.T
        return Uncertainty(covariance, on_bound, flat, unfed, rare)

    def _directions(self, block: Block, curvature: np.ndarray) -> tuple[np.ndarray, ...]:
        """A basis of the moves that keep to the binding limits and that the data can judge."""
        free = self._free[block.slots]
        normals = np.vstack([self._normals[:, block.slots], np.eye(len(free))[~free]])
        basis = _null_space(normals[normals.any(1)])
        on_bound = free & (np.abs(basis).sum(1) < 1e-9)
        if not (np.isfinite(curvature).all() and np.isfinite(block.terms).all()):
            return basis[:, :0], on_bound, free & ~on_bound
        reduced = basis.T @ curvature @ basis
        lengths = np.sqrt(np.maximum(np.abs(reduced.diagonal()), 1e-6))
        values, vectors = np.linalg.eigh((reduced + reduced.T) / 2 / np.outer(lengths, lengths))
        directions = basis / lengths @ vectors
        loose = (
            directions[:, values < _FLAT]
            * np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-6))[:, None]
        )
        flat = (np.abs(loose) > 0.05 * np.linalg.norm(loose, axis=0)).any(1)
        return directions[:, values >= _FLAT], on_bound, flat & ~on_bound


def _null_space(normals: np.ndarray) -> np.ndarray:
    """An orthonormal basis that leaves alone each coordinate that no normal touches."""
    touched = np.asarray(normals.any(0))
    _, singular, right = np.linalg.svd(normals[:, touched])
    mixed = np.zeros((len(touched), len(right) - int((singular > 1e-10).sum())))
    mixed[touched] = right[len(right) - mixed.shape[1] :].T
    return np.hstack([np.eye(len(touched))[:, ~touched], mixed])


def _with_outer_product(scores: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Mix the columns, keeping their correlations with other stages, to a given outer product."""
    left, _, right = np.linalg.svd(scores, full_matrices=False)
    return left @ right @ np.linalg.cholesky((target + target.T) / 2).T
