"""A loss of an index whose design is nonlinear in the noisy variables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from exmeasure._measurement.sample import SampleSummary
from exmeasure._objectives.base import Block, Derivatives, Point, jackknifed, quadratic_form, split
from exmeasure._objectives.integrated.quadrature import (
    QuadratureObjective,
    linearised_rows,
    too_large,
)
from exmeasure._objectives.integrated.rules import Rule, normal_rule, polynomial_rule
from exmeasure._objectives.protocols import Refinable
from exmeasure._objectives.row_loss import (
    KinkedLossObjective,
    LossObjective,
    loss_coordinates,
    loss_traits,
)
from exmeasure._rows.pieces import Rows
from exmeasure._rows.table import NoisyDesign, Table, weighted_gram
from exmeasure._types import Array
from exmeasure.losses import Loss
from exmeasure.losses._kinked import KinkedLoss

# Above this degree the moment-matching weights are too ill-conditioned to call exact.
_HIGHEST_EXACT_DEGREE = 6


@dataclass(frozen=True, kw_only=True)
class NonlinearDesignObjective(QuadratureObjective, LossObjective):
    """At each node the noisy columns move by some (q, n) delta, and the design by basis' delta."""

    design: NoisyDesign
    names: Sequence[str]

    def rule(self, lam: float) -> Rule:
        if not self.traits.direct:
            return super().rule(lam)
        rule = polynomial_rule(self.noise.count, 2 * int(self.sample.noise.degree), lam)
        assert rule is not None
        return rule

    def finer(self) -> Refinable | None:
        finer = None if self.traits.direct else super().finer()
        loss = self.loss._finer()
        if isinstance(finer, NonlinearDesignObjective) and loss is not None:
            return replace(finer, loss=loss)
        return finer

    def _terms(self, block: Block, point: Point) -> Iterator[tuple[Array, list[Array]]]:
        """Each batch's deltas, and the weighted loss with two derivatives at each node and row."""
        table, column = block.table, self.sample.noise.design_columns
        eta = point.theta @ block.z + table.offset
        slopes = self.coordinates.basis[column] @ point.theta
        for nodes in self.batches(block, point.lam):
            if point.lam == 0:
                delta = np.zeros((column.size, 1, len(table)))
            else:
                delta = self.design_changes(self.design, self.names, table, nodes)
            moved = eta + np.tensordot(slopes, delta, 1)
            for loading, m in zip(
                table.loadings[column.size :], self.sample.noise.response_variables, strict=True
            ):
                moved -= loading * (nodes.noisy[m] - table.noisy[m])
            kernel = self.loss.kernel(np.tile(table.endog, len(moved)), moved.ravel(), point.blur)
            weights = np.outer(nodes.weights, block.w).ravel()
            yield delta, [(weights * k).reshape(moved.shape) for k in kernel[:3]]

    def losses(self, block: Block, point: Point) -> Array:
        return np.sum([k0.sum(axis=0) for _, (k0, _, _) in self._terms(block, point)], axis=0)

    def sums(self, block: Block, point: Point) -> Derivatives:
        z, basis = block.z, self.coordinates.basis[self.sample.noise.design_columns]
        value, score, hessian = 0.0, np.zeros(len(z)), np.zeros((len(z), len(z)))
        for delta, (k0, k1, k2) in self._terms(block, point):
            flat = delta.reshape(len(delta), -1)
            cross = z @ (delta * k2).sum(axis=1).T @ basis
            value += k0.sum()
            score += z @ k1.sum(axis=0) + basis.T @ (flat @ k1.ravel())
            hessian += weighted_gram(z, z, k2.sum(axis=0)) + cross + cross.T
            hessian += basis.T @ weighted_gram(flat, flat, k2.ravel()) @ basis
        return Derivatives(value, score, hessian)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        z, basis = block.z, self.coordinates.basis[self.sample.noise.design_columns]
        scores, leverage = np.zeros(z.shape), np.zeros(z.shape[1])
        for delta, (_, k1, k2) in self._terms(block, point):
            scores += z * k1.sum(axis=0) + basis.T @ (delta * k1).sum(axis=1)
            if inverse is not None:
                inner = np.tensordot(basis @ inverse @ basis.T, delta, 1)
                inner += 2 * (basis @ inverse @ z)[:, None]
                leverage += (k2 * (quadratic_form(inverse, z) + (inner * delta).sum(0))).sum(0)
        return jackknifed(scores, leverage)


class KinkedNonlinearDesignObjective(NonlinearDesignObjective, KinkedLossObjective):
    pass


def nonlinear_design_objective(
    tables: Rows[Table],
    sample: SampleSummary,
    names: Sequence[str],
    loss: Loss,
    design: NoisyDesign,
) -> NonlinearDesignObjective:
    noise, traits = sample.noise, loss_traits(loss)
    direct = traits.quadratic and noise.degree <= _HIGHEST_EXACT_DEGREE
    count = len(noise.names)
    # An approximate rule is of use only if the next finer one, which checks it, fits too.
    if (
        polynomial_rule(count, 2 * int(noise.degree), -1.0) if direct else normal_rule(count, 1)
    ) is None:
        raise too_large(sample)
    coordinates = loss_coordinates(split(tables, len(names)), sample, names, loss)
    exact = np.setdiff1d(np.arange(len(names)), noise.design_columns)
    rows, few, linear_noise = linearised_rows(
        tables, sample, lambda t: t.exog[exact], lambda t: coordinates.basis.T @ t.exog, len(names)
    )
    kinked = isinstance(loss, KinkedLoss)
    return (KinkedNonlinearDesignObjective if kinked else NonlinearDesignObjective)(
        rows=rows,
        sample=sample,
        coordinates=coordinates,
        noise=linear_noise,
        traits=replace(traits, direct=direct),
        subsample=None if traits.quadratic else few,
        loss=loss._for_spread(coordinates.unit),
        design=design,
        names=names,
    )
