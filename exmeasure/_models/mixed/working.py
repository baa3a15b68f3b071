"""Building the objective, in coordinates where the uncorrected fit is of unit size.

There the design is orthonormal once the groups' correlation is taken out. So the reliability that
is reported, and that the path is drawn in, is the one that matters to the mixed fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._models.mixed.group_sums import RANDOM, GroupSums, whole_groups
from exmeasure._models.mixed.likelihood import MixedLikelihood, entries, packed, square_root
from exmeasure._models.mixed.objective import GroupBlock, MixedObjective
from exmeasure._models.mixed.search import minimise
from exmeasure._objectives.base import Traits
from exmeasure._objectives.coordinates import Coordinates, check_rank, triangle
from exmeasure._objectives.linear_noise import design_noise
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table
from exmeasure._types import Array

_BLOCK_ROWS = 16_384
# A smaller share of a variance, or of the information on it, is rounding error.
_NOTHING = 1e-10
_FIRST_STEPS = 100


def _columns(table: Table) -> Array:
    return np.vstack([table.exog, table.endog])


@dataclass(frozen=True)
class _Working:
    """Tables of whole groups, and the maps to working columns D and Z from theirs."""

    tables: list[Table]
    sample: SampleSummary
    shared: Array
    to_fixed: Array
    to_random: Array

    def columns(self, table: Table) -> tuple[Array, Array]:
        return self.to_fixed.T @ _columns(table), self.to_random.T @ table.columns[RANDOM]

    def likelihood(self, reml: bool) -> MixedLikelihood:
        sample, noise = self.sample, self.sample.noise
        mean = sample.weight / sample.nobs
        groups = (
            GroupSums.of(t, t.weights / mean, *self.columns(t), noise.variable, self.shared)
            for t in self.tables
        )
        return MixedLikelihood(LocalRows(groups), self.to_fixed[noise.column], sample.nobs, reml)

    def block(self, table: Table, groups: GroupSums, root: Array) -> GroupBlock:
        """With RR' = I + Z'Z for effects of unit variance, I - Z (R + I)^-T R^-1 Z' whitens."""
        (d, z), identity = self.columns(table), np.eye(len(root))
        z, sizes = root.T @ z, np.diff(groups.starts, append=len(table))
        factor = np.linalg.cholesky(identity + root.T @ groups.zz.T @ root)
        inverse = np.linalg.inv(factor)
        solved = np.einsum("nij,jn->in", np.repeat(inverse, sizes, axis=0), z)
        taken = np.repeat(np.linalg.inv(factor + identity), sizes, axis=0)
        taken = np.einsum("nij,jn->in", taken, z)

        def whitened(values: Array) -> Array:
            totals = np.add.reduceat(values[:, None] * solved, groups.starts, axis=-1)
            return values - np.einsum("min,in->mn", np.repeat(totals, sizes, axis=-1), taken)

        loadings = table.loadings * np.sqrt(np.maximum(1 - (solved * solved).sum(axis=0), 0.0))
        given = np.broadcast_to(table.loadings, loadings.shape)
        loadings[self.shared] = whitened(given[self.shared])
        linear = np.zeros((len(d) + len(entries(len(root))), len(table)))
        linear[: len(d) - 1] = whitened(d[:-1])
        return GroupBlock(table, table.weights / self.sample.weight, d, linear, loadings, groups)


def _check_identified(likelihood: MixedLikelihood, size: int, names: list[str]) -> None:
    own = len(entries(size)) + 1
    forms = likelihood.forms(np.zeros((size, size)), 0.0)
    if np.linalg.eigvalsh(likelihood.information(forms, 1.0)[-own:, -own:])[0] < (
        _NOTHING * -forms.logdet.second.min()
    ):
        raise NoSolutionError(
            f"The `groups` have too few different rows to tell the random effects {quoted(names)} "
            "from each other and from the residual. Take terms out of `re_formula`; with one row "
            "in each group, use ex_ols."
        )

    def unexplained(groups: GroupSums) -> Array:
        spanned = np.einsum("mig,mjg->ijg", groups.dz[:-1], groups.dz[:-1]) * groups.w
        return (groups.zz - spanned / likelihood.nobs) @ groups.w / likelihood.nobs

    if np.linalg.eigvalsh(likelihood.groups.sum(unexplained))[0] < _NOTHING:
        raise NoSolutionError(
            "The `formula` has a fixed effect for each of the `groups`, which leaves nothing to a "
            "random effect. Take that term out, or use ex_ols with `absorb`."
        )


def _least_squares(
    tables: list[Table], sample: SampleSummary, names: list[str], random: list[str], shared: Array
) -> _Working:
    """Coordinates in which the columns are orthonormal as they stand."""
    fixed = triangle(LocalRows(tables), _columns, sample.weight)
    check_rank(fixed[:-1, :-1], names)
    effects = triangle(LocalRows(tables), lambda table: table.columns[RANDOM], sample.weight)
    check_rank(effects, [f"{name} in re_formula" for name in random])
    if fixed[-1, -1] <= 1e-13 * np.linalg.norm(fixed[:, -1]):
        raise NoSolutionError("The covariates fit the response exactly, which leaves no variance.")
    return _Working(tables, sample, shared, np.linalg.inv(fixed), np.linalg.inv(effects))


def _coordinates(working: _Working, psi: Array) -> Coordinates:
    design, unit = working.to_fixed[:-1, :-1], 1 / working.to_fixed[-1, -1]
    centre = -np.linalg.solve(design, working.to_fixed[:-1, -1])
    variances = packed(working.to_random @ entries(len(psi)) @ working.to_random.T).T
    parts = [unit * design, unit**2 * variances, np.array([[unit**2]])]
    basis, inverse = linalg.block_diag(*parts), linalg.block_diag(*map(np.linalg.inv, parts))
    return Coordinates(basis, inverse, np.concatenate([centre, packed(psi), [1.0]]), 1.0)


def _kept(blocks: LocalRows[GroupBlock], column: Array, size: int) -> Array:
    """The share of each column's error that whitening leaves; 1 for an exact column."""
    after, before = blocks.sum(
        lambda b: [b.linear_loadings**2 @ b.w, (b.table.loadings**2 * b.w).sum(axis=1)]
    )
    kept = np.ones(size + 1)
    kept[column] = np.where(before > 0, after / np.maximum(before, 1e-300), 1.0)
    return kept[:size]


def mixed_objective(
    table: Table,
    sample: SampleSummary,
    names: list[str],
    random: list[str],
    shared: list[int],
    reml: bool,
) -> MixedObjective:
    """`names` and `random` label the fixed and random effects; `shared` lists noisy variables."""
    noise, n, p, r = sample.noise, sample.nobs, len(names), len(random)
    working = _least_squares(
        whole_groups(table, _BLOCK_ROWS), sample, names, random, np.isin(noise.variable, shared)
    )
    likelihood = working.likelihood(reml)
    _check_identified(likelihood, r, random)
    naive = minimise(likelihood, np.eye(r), 0.0, _FIRST_STEPS)[0]
    factor = np.linalg.cholesky(naive.forms.squares.value / n).T
    widened = np.linalg.cholesky(np.eye(r) + naive.psi)
    working = replace(
        working,
        to_fixed=working.to_fixed @ np.linalg.inv(factor),
        to_random=working.to_random @ widened,
    )
    root = np.linalg.solve(widened, square_root(naive.psi))
    likelihood, coordinates = working.likelihood(reml), _coordinates(working, root @ root.T)
    pairs = zip(working.tables, likelihood.groups.pieces, strict=True)
    blocks = LocalRows(working.block(table, groups, root) for table, groups in pairs)
    basis = np.pad(working.to_fixed[:-1, :-1], ((0, 0), (0, coordinates.start.size - p)))
    to_columns = basis * np.sqrt(_kept(blocks, noise.column, p))[:, None]
    logs = 2 * np.log(np.diag(working.to_fixed))
    return MixedObjective(
        rows=LocalRows(blocks.pieces),
        sample=sample,
        coordinates=coordinates,
        noise=replace(design_noise(noise, names, basis), fixed=0.0, to_columns=to_columns),
        # Its own search goes from any start to any lambda, so no branch need be followed.
        traits=Traits(direct=True, convex=False, quadratic=True),
        stated=likelihood,
        centre=coordinates.start[:p],
        constant=likelihood.freedom * (np.log(2 * np.pi) - logs[-1]) - reml * logs[:-1].sum(),
    )
