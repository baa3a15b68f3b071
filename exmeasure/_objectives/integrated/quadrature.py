"""What objectives that integrate over the noisy variables themselves have in common."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Block, split, subsample
from exmeasure._objectives.coordinates import spanning_basis, triangle
from exmeasure._objectives.integrated.rules import MOST_NODES, Rule, normal_rule
from exmeasure._objectives.linear_noise import DesignNoise
from exmeasure._objectives.protocols import Refinable
from exmeasure._rows.pieces import Rows
from exmeasure._rows.table import NoisyDesign, Table, as_covariances
from exmeasure._types import Array

# This many (node, row) pairs are evaluated together.
_BATCH = 12_288
#: A node further out than this, in standard deviations, has a weight of the order of 1e-6. Where
#: the model is undefined at such a node, the row's value without noise stands in.
REMOTE = 4.75


class DomainError(NoSolutionError):
    """Added noise leaves the domain of a function in the model."""


@dataclass(frozen=True)
class Nodes:
    """A batch of m nodes: (k, m, n) values of the noisy variables, weights, and remoteness."""

    noisy: Array
    weights: Array
    remote: Array


def error_root(error: Array) -> Array:
    """(k, k, n) square roots of error covariances, which scale with each variable's units."""
    if error.ndim == 2:
        return as_covariances(np.sqrt(error))
    sd = np.sqrt(np.einsum("aan->an", error))
    safe = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh((error / safe / safe[:, None]).T)
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2)
    return sd[:, None] * root.T


@dataclass(frozen=True, kw_only=True)
class QuadratureObjective(Refinable):
    rung: int = 0

    def rule(self, lam: float) -> Rule:
        """Nodes and weights for N(0, lam I)."""
        rule = normal_rule(self.noise.count, self.rung)
        assert rule is not None
        return rule[0] * np.sqrt(lam), rule[1]

    def batches(self, block: Block, lam: float) -> Iterator[Nodes]:
        noisy, error = block.table.noisy, self.error(block)
        if lam == 0 or not error.any():
            yield Nodes(noisy[:, None], np.ones(1), np.zeros(1, bool))
            return
        nodes, weights = self.rule(lam)
        remote = np.linalg.norm(nodes, axis=0) > REMOTE * np.sqrt(abs(lam))
        root, size = error_root(error), max(_BATCH // noisy.shape[1], 1)
        for first in range(0, weights.size, size):
            part = slice(first, first + size)
            shift = np.einsum("abn,bm->amn", root, nodes[:, part])
            yield Nodes(noisy[:, None] + shift, weights[part], remote[part])

    @property
    def nodes(self) -> int:
        return self.rule(1.0)[1].size if self.noise.count else 1

    def finer(self) -> Refinable | None:
        if not self.noise.count or normal_rule(self.noise.count, self.rung + 1) is None:
            return None
        return replace(self, rung=self.rung + 1)

    def design_changes(
        self, design: NoisyDesign, names: Sequence[str], table: Table, nodes: Nodes
    ) -> Array:
        """How the noisy columns move at each node, as (q, m, n); not at all where undefined."""
        column = self.sample.noise.design_columns
        delta = design(table, nodes.noisy) - table.exog[column, None]
        if (undefined := ~np.isfinite(delta)).any():
            if (guilty := undefined[:, ~nodes.remote].any(axis=(1, 2))).any():
                raise self.outside_domain(quoted(names[j] for j in column[guilty]))
            delta[undefined] = 0.0
        return delta

    def outside_domain(self, what: str) -> DomainError:
        return DomainError(
            f"The error in {quoted(self.sample.noise.names)} reaches values where {what} is not "
            "defined, as when noise takes the argument of a logarithm or a root below zero. State "
            "the error on a scale where it is additive: me(np.log(z), sigma=...), not "
            "np.log(me(z, sigma=...))."
        )


def too_large(sample: SampleSummary) -> ValueError:
    names = sample.noise.names
    return ValueError(
        f"Quadrature over the {len(names)} noisy variables {quoted(names)} needs more than the "
        f"limit of {MOST_NODES} nodes. Declare fewer noisy variables, or use them only linearly."
    )


class LinearisedRows(NamedTuple):
    rows: Rows[Block]
    subsample: Rows[Block] | None
    noise: DesignNoise


def linearised_rows(
    tables: Rows[Table],
    sample: SampleSummary,
    exact: Callable[[Table], Array],
    design: Callable[[Table], Array],
    width: int,
) -> LinearisedRows:
    """Blocks whose linear design is a constant, `exact` and the noisy variables."""
    count, used = len(sample.noise.names), sample.noise.covariates
    in_design = np.isin(np.arange(count), used)[:, None]

    def columns(table: Table) -> Array:
        return np.vstack([table.noisy * in_design, np.ones(len(table)), exact(table)])

    runs = split(tables, 4 * width)
    r = triangle(runs, columns, sample.weight)
    basis = spanning_basis(r)
    names: Sequence[str] = sample.noise.names
    for m, name in enumerate(names):
        if sample.variances[m] == 0 and sample.error_cov[m, m] > 0:
            raise NoSolutionError(f"`{name}` is constant, so it cannot hold any error. Remove it.")

    def make(table: Table) -> Block:
        w = table.loss_weights / sample.weight
        return Block(table, w, design(table), basis.T @ columns(table), np.ones((count, 1)))

    return LinearisedRows(
        runs.map(lambda table: [make(table)]),
        subsample(tables, sample.nobs, make),
        DesignNoise(
            basis[:count],
            np.arange(count),
            count,
            [names[m] for m in used],
            basis[used],
            linear=False,
        ),
    )
