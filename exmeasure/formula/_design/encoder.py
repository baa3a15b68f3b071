"""A fitted formula's right-hand side: how to turn any rows into the model's arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._inputs.cells import locating
from exmeasure._inputs.checks import role_columns
from exmeasure._measurement.replicates import row_means
from exmeasure._messages import quoted
from exmeasure._rows.pieces import quietly
from exmeasure._rows.table import Table, compact
from exmeasure._specification.data import NewRows
from exmeasure._types import Array
from exmeasure.formula._design.matrix import Design
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.roles import BoundRole, Role, role_expression
from exmeasure.formula._read.scope import Scope
from exmeasure.formula._read.source import Frame, Source
from exmeasure.formula._read.values import Categories, factor_value, missing_rows, numbers, recode
from exmeasure.formula._read.variables import one_column


@dataclass(frozen=True)
class FormulaEncoder:
    """Either `design` and its `factors`, or a nonlinear `function`.

    Attributes
    ----------
    noisy : for each noisy variable's name, the measurements that can stand in for it
    roles : the further variables that a prediction needs
    """

    noisy: dict[str, list[Expression]]
    factors: list[Expression]
    design: Design | None
    function: Expression | None
    roles: dict[str, BoundRole]

    @cached_property
    def _moving(self) -> dict[int, Expression]:
        return {f: factor for f, factor in enumerate(self.factors) if factor.noisy}

    @cached_property
    def dependence(self) -> dict[int, tuple[list[int], float]]:
        """For each noisy design column, the variables that it reads and its degree in them."""
        found = {}
        for j, column in enumerate(self.design.columns if self.design else []):
            factors = [self._moving[f] for f, _, _ in column if f in self._moving]
            if factors:
                variables = sorted({m for factor in factors for m in factor.noisy})
                found[j] = variables, sum(factor.degree for factor in factors)
        return found

    @cached_property
    def degree(self) -> float:
        return np.inf if self.function else max([1.0, *(d for _, d in self.dependence.values())])

    @cached_property
    def pairs(self) -> Array:
        """The (2, q) design columns and noisy variables that `Table.loadings` goes by."""
        pairs = [
            (j, m)
            for j, (variables, _) in self.dependence.items()
            for m in (variables if self.degree == 1 else variables[:1])
        ]
        return np.array(pairs, np.intp).reshape(-1, 2).T

    @property
    def design_info(self) -> Any:
        return None if self.design is None else self.design.info()

    def _moved(self, inputs: Mapping[str, Array], noisy: Array, factors: Any) -> dict[int, Array]:
        """The noisy factors at (k, m, n) values, each as (columns, m * n)."""
        flat, values = noisy.reshape(len(noisy), -1), {}
        for f in factors:
            factor = self._moving[f]
            if factor.is_name:
                values[f] = flat[factor.noisy]
                continue
            columns = {name: _tiled(inputs[name], noisy.shape[1], True) for name in factor.columns}
            names = factor.bind(columns, {m: pd.Series(flat[m]) for m in factor.noisy})
            values[f] = numbers(factor.text, factor.run(names), flat.shape[1])
        return values

    def noisy_design(self, table: Table, noisy: Array) -> Array:
        assert self.design is not None
        values = self._moved(table.inputs, noisy, self._moving)
        moving = self.design.matrix(values, noisy[0].size, self.pairs[0])
        return moving.reshape(-1, *noisy.shape[1:]) * table.loadings[: len(moving), None]

    def mean(self, table: Table, noisy: Array) -> Callable[[Array], Array]:
        function, shape, size = self.function, noisy.shape[1:], noisy.shape[1] * noisy.shape[2]
        assert function is not None
        columns = {name: _tiled(table.inputs[name], shape[0], False) for name in function.columns}
        names = function.bind(columns, noisy.reshape(len(noisy), size))

        def mean(params: Array) -> Array:
            value = np.asarray(function.run(names | dict(zip(function.given, params, strict=True))))
            if value.shape not in ((), (size,)) or value.dtype.kind not in "biuf":
                raise ValueError(
                    f"The mean `{function.text}` must give one real number for each row."
                )
            return np.broadcast_to(value.astype(float, copy=False), size).reshape(shape)

        return mean

    def _loadings(
        self, values: Mapping[int, Array], inputs: Mapping[str, Array], noisy: Array
    ) -> Array:
        assert self.design is not None
        (column, variable), size = self.pairs, noisy.shape[1]
        exact = {f: value for f, value in values.items() if f not in self._moving}
        plain = all(len(self.design.columns[j]) == 1 for j in column)
        loadings = self.design.matrix({} if plain else exact, 1 if plain else size, column)
        if self.degree > 1 or all(factor.is_name for factor in self._moving.values()):
            return compact(loadings)
        # The factors are affine, so one long step gives each slope exactly.
        loadings = np.broadcast_to(loadings, (column.size, size)).copy()
        for m in np.unique(variable):
            ends = np.zeros((len(noisy), 2, size))
            ends[m, 1] = step = np.abs(noisy[m]).max() or 1.0
            using = [f for f, factor in self._moving.items() if m in factor.noisy]
            moved = self.design.matrix(
                self._moved(inputs, ends, using), 2 * size, column[variable == m]
            )
            loadings[variable == m] *= (moved[:, size:] - moved[:, :size]) / step
        return compact(loadings)

    def table(self, frame: Frame, rows: Any, values: list[Any], noisy: Array) -> Table:
        """The design on the chosen `rows`, whose (k, n) noisy values are given; no error yet."""
        size, none = noisy.shape[1], np.zeros((0, 1))
        readers = [self.function] if self.function else list(self._moving.values())
        inputs = {name: np.array(frame[name])[rows].T for each in readers for name in each.columns}
        if self.design is None:
            numeric = [column for column in inputs.values() if column.dtype.kind in "biuf"]
            return Table(np.vstack([np.zeros((0, size)), *numeric]), noisy, none, none, {}, inputs)
        chosen = {}
        for f, (value, name, levels) in enumerate(
            zip(values, self.design.factors, self.design.levels, strict=True)
        ):
            if isinstance(value, Categories) != (levels is not None):
                kind = "numbers" if levels is None else f"categories such as {levels[0]!r}"
                raise ValueError(
                    f"`{name}` held {kind} in other rows of the data. Give it one type."
                )
            if levels is None:
                if len(value) != self.design.widths[f]:
                    raise ValueError(
                        f"`{name}` had {self.design.widths[f]} columns, not {len(value)}."
                    )
                chosen[f] = value[:, rows]
            else:
                chosen[f] = recode(
                    name, Categories(value.codes[rows], value.levels, True, True), levels
                )
        loadings = self._loadings(chosen, inputs, noisy)
        exog = self.design.matrix(chosen, size)
        return Table(exog, noisy, none, loadings, {}, inputs if self.degree > 1 else {})

    def _true_values(self, scope: Scope) -> list[list[Expression]]:
        """What gives each noisy variable in new data: its name, or else its measurements."""
        found = []
        used = {m for each in [*self.factors, *filter(None, [self.function])] for m in each.noisy}
        for m, (name, measurements) in enumerate(self.noisy.items()):
            if m not in used:  # the response's own
                found.append([role_expression("response", 0.0, scope)])
                continue
            usable = [e for e in measurements if all(map(scope.source.key, e.columns))]
            if scope.source.key(name) is None and not usable:
                raise ValueError(
                    f"Prediction needs true values of `{name}`. Add that column to `exog`."
                    + scope.source.absence(name)
                )
            found.append([role_expression(name, name, scope)] if scope.source.key(name) else usable)
        return found

    def encode(
        self, data: Any, roles: Mapping[str, Any], levels: Mapping[str, list[pd.Index]]
    ) -> NewRows:
        if isinstance(data, pd.Series):
            one_row = all(isinstance(label, str) for label in data.index)
            data = pd.DataFrame([data]).infer_objects() if one_row else data.to_frame()
        source = Source(data)
        scope = Scope(source, {})
        variables = self._true_values(scope)
        # A variable that was fitted from an array is looked for under its argument's name.
        for name in self.roles:
            if source.key(name):
                source.attach(f"<{name}>", name, source.column(name))
        extra = {
            name: role
            for name, role in self.roles.items()
            if not role.labels or all(source.key(c) for e in role.expressions for c in e.columns)
        }
        extra |= {name: Role(value).bind(name, scope) for name, value in roles.items()}
        exact = [
            *self.factors,
            *filter(None, [self.function]),
            *(e for role in extra.values() for e in role.expressions),
        ]
        needed = {
            name for e in [*exact, *(e for each in variables for e in each)] for name in e.columns
        }
        if absent := sorted(name.strip("<>") for name in needed if source.key(name) is None):
            raise ValueError(
                f"Prediction needs {quoted(absent)}. Add that to `exog`.{source.absence(absent[0])}"
            )
        frame = Frame({name: source.column(name) for name in needed}, len(source.labels))
        if not frame.size:
            none = np.zeros((0, 0))
            return NewRows(Table(none, none, none, none), source.labels, np.zeros(0, bool))
        with locating(source.labels):
            table, complete = quietly(self._new_table, frame, variables, extra, levels)
        return NewRows(table, source.labels, complete)

    def _new_table(
        self,
        frame: Frame,
        variables: list[list[Expression]],
        roles: dict[str, BoundRole],
        labels: Mapping[str, list[pd.Index]],
    ) -> tuple[Table, Array]:
        means = [row_means(np.array([one_column(e, frame) for e in each])) for each in variables]
        noisy = np.array(means).reshape(-1, frame.size)
        coded = [levels is not None for levels in self.design.levels] if self.design else []
        values = [
            factor_value(f, frame, noisy, c) for f, c in zip(self.factors, coded, strict=True)
        ]
        columns = {name: role.read(name, frame) for name, role in roles.items()}
        for name in columns.keys() & labels.keys():
            pairs = zip(labels[name], columns[name], strict=True)
            columns[name] = [known.get_indexer(given) for known, given in pairs]
        complete = ~np.any(
            [missing_rows(v) for v in [noisy, *values, *map(np.array, columns.values())]], axis=0
        )
        complete &= frame.complete(self.function.columns if self.function else ())
        if not complete.any():
            return Table(noisy[:, :0], noisy[:, :0], noisy[:, :0], noisy[:, :0]), complete
        table = self.table(frame, complete, values, noisy[:, complete])
        kept = {name: roles[name].column(each)[..., complete] for name, each in columns.items()}
        return table.with_columns(**role_columns(kept)), complete


def _tiled(column: Array, times: int, as_series: bool) -> Any:
    """A stored input, repeated for each node, in the form that the user's code expects."""
    tiled = np.tile(column, times).T
    return pd.Series(tiled) if as_series and tiled.ndim == 1 else tiled
