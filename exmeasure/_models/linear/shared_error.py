"""A variable that was measured once for a group, in an interaction beside that group's effect.

Its rows share one error, so the group's effect takes the mean of that error's loadings, where it
would take the share h of each row's own error. The loadings are centred here, and enlarged by as
much as the leverage of the group's effect will take from them later.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from exmeasure._measurement.variables import NoisyVariables
from exmeasure._rows.pieces import LocalRows, Rows, nested
from exmeasure._rows.table import Table
from exmeasure._specification.data import Data
from exmeasure._types import Array

# Dummies determine a variable if they leave less than this share of its sum of squares.
_DETERMINED = 1e-12


def _interacting(noise: NoisyVariables, tables: Rows[Table]) -> list[int]:
    varies = tables.sum(lambda table: np.ptp(table.loadings, axis=1)) > 0
    return [m for m in noise.covariates if varies[noise.variable == m].all()]


def _centred(table: Table, pairs: Array, codes: Array) -> Table:
    w, loadings = table.weights, table.loadings.copy()
    mass = np.bincount(codes, w)[codes]
    for row in np.flatnonzero(pairs):
        loadings[row] -= np.bincount(codes, w * loadings[row])[codes] / mass
        loadings[row] /= np.sqrt(np.maximum(1 - w / mass, 1e-12))
    return replace(table, loadings=loadings)


def shared_within_factors(table: Table, noise: NoisyVariables) -> Table:
    """For the variables that are constant within the groups of an absorbed factor."""
    for m in _interacting(noise, LocalRows([table])):
        holding = [codes for codes in table.columns["absorb"] if nested(codes, table.noisy[m])]
        if holding:
            table = _centred(table, noise.variable == m, max(holding, key=np.max))
    return table


def shared_within_dummies(
    tables: Rows[Table], noise: NoisyVariables, exact: Array, basis: Array, weight: float
) -> Rows[Table]:
    """For the variables that the `exact` columns determine. `basis` makes those orthonormal."""

    def moments(table: Table, m: int) -> list[Array]:
        weighted = table.weights * table.noisy[m] / weight
        return [weighted @ table.noisy[m], table.exog[exact] @ weighted @ basis]

    for m in _interacting(noise, tables):
        squares, explained = tables.sum(partial(moments, m=m))
        if squares - explained @ explained > _DETERMINED * squares:
            continue
        table = Data(tables, None).table(f"`{noise.names[m]}`, being constant within groups,")
        values, codes = np.unique(table.noisy[m], return_inverse=True)
        if values.size <= exact.size:
            tables = LocalRows([_centred(table, noise.variable == m, codes)])
    return tables
