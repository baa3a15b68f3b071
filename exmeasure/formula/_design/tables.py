"""A model's tables, from the values of a frame or of each partition."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._inputs.alignment import aligned, label_codes
from exmeasure._inputs.cells import locating
from exmeasure._inputs.checks import role_columns
from exmeasure._inputs.covariance_options import LABEL_KEYWORDS
from exmeasure._measurement.response import correlated, limits
from exmeasure._measurement.validation.model import MeasurementModel
from exmeasure._measurement.validation.versions import with_versions
from exmeasure._rows.pieces import LocalRows, Rows
from exmeasure._rows.table import Table, compact
from exmeasure._specification.data import Data, with_codes
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array
from exmeasure.formula._design.encoder import FormulaEncoder
from exmeasure.formula._design.measurement import at_each_level, recorded_levels
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.frame_values import FrameValues
from exmeasure.formula._read.plan import Plan
from exmeasure.formula._read.roles import numbered, role_expression
from exmeasure.formula._read.scope import Scope
from exmeasure.formula._read.source import Frame, Source
from exmeasure.formula._read.values import as_given, recode
from exmeasure.formula._read.variables import no_noise


@dataclass(frozen=True)
class TableMaker:
    """`levels` are those of a categorical response."""

    plan: Plan
    encoder: FormulaEncoder
    family: ModelFamily
    levels: list[Any] | None
    measurement: MeasurementModel

    def _response(self, values: FrameValues) -> dict[str, Array]:
        name, rows = self.plan.response_name, values.rows
        if self.levels is None:
            response = np.vstack([value[:, rows] for value in values.response])
        else:
            (value,) = values.response
            response = (
                1.0 * recode(name, replace(value, codes=value.codes[rows]), self.levels)[None]
            )
        return self.family.response_columns(name, response)

    def _error(self, values: FrameValues) -> tuple[Array, dict[str, Array]]:
        """The error, and the columns from which its scale is estimated."""
        plan, columns = self.plan, dict[str, Array]()
        measured = [
            variable.on_rows(given, stated, values.rows)
            for variable, given, stated in zip(
                plan.variables, values.measured, values.stated, strict=True
            )
        ]
        variances = [
            v.source.variance(each) for v, each in zip(plan.variables, measured, strict=True)
        ]
        error = np.array(np.broadcast_arrays(*variances)) if variances else np.zeros((0, 1))
        if plan.joint is not None:
            error = plan.joint.error(error, values.frame, values.rows)
        for m, (variable, each) in enumerate(zip(plan.variables, measured, strict=True)):
            for role, row in variable.source.columns(each).items():
                columns.setdefault(role, np.zeros((len(measured), values.count)))[m] = row
            if "corr" in each.arguments:
                if error.ndim == 3:
                    raise ValueError("`corr` and `error_cov` both give the correlation. Keep one.")
                error = correlated(error, each, measured)
            if m in plan.response_only and (limit := limits(each)) is not None:
                columns["limit"] = limit
        return error, columns

    def _with_response_loadings(self, table: Table, values: FrameValues) -> Table:
        """The response is affine in its noisy variables, so one long step gives each slope."""
        response, slopes = self.plan.response[0], []
        for m in self.plan.response_variables:
            if response.is_name:
                slopes.append(np.ones(1))
                continue
            moved, step = values.noisy.copy(), np.abs(table.noisy[m]).max() or 1.0
            moved[m] += step
            after = np.asarray(response.evaluate(values.frame, moved), float)[values.rows]
            slopes.append(compact(((after - table.endog) / step).round(12)))
        if not slopes:
            return table
        return replace(table, loadings=np.array(np.broadcast_arrays(*table.loadings, *slopes)))

    def _with_versions(self, table: Table, values: FrameValues) -> Table:
        rates, rows, versions = self.measurement.rates, values.rows, []
        if not rates:
            return table
        for each in at_each_level(self.plan, rates, values):
            other = self.encoder.table(each.frame, rows, each.factors, table.noisy)
            other = replace(other, columns=self._response(each))
            versions.append(self._with_response_loadings(other, each))
        table = with_versions(table, versions, self.measurement.columns)
        return table.with_columns(**recorded_levels(self.plan, rates, values))

    def table(self, values: FrameValues) -> tuple[Table, dict[str, list[pd.Index]]]:
        """The table, and the labels of the roles that hold any."""
        rows, roles, levels = values.rows, {}, {}
        for name, role in self.plan.roles.items():
            chosen = [each[rows] for each in values.roles[name]]
            if role.labels:
                chosen, levels[name] = map(list, zip(*map(numbered, chosen), strict=True))
            roles[name] = role.column(chosen)
        with locating(values.frame.labels, rows):
            error, columns = self._error(values)
            columns |= role_columns(roles) | self._response(values)
        table = self.encoder.table(values.frame, rows, values.factors, values.noisy[:, rows])
        table = replace(table, error=error, columns=columns)
        return self._with_versions(self._with_response_loadings(table, values), values), levels

    def tables(self, values: FrameValues) -> list[Table]:
        return [self.table(values)[0]] if values.count else []


def local_data(source: Source, rows: Any, table: Table) -> Data:
    labels = source.chosen_labels[rows]

    def read(keyword: str, value: Any) -> Any:
        size = len(source.chosen_labels)
        if len(labels) < size and np.ndim(value) and len(value) == len(labels):
            return aligned(keyword, value, labels)
        expression = role_expression(keyword, value, Scope(source, {}))
        frame = Frame({name: source.column(name) for name in expression.columns}, size)
        return _labels(keyword, expression, frame)[rows]

    def labelled(given: Mapping[str, Any]) -> Rows[Table]:
        return LocalRows([with_codes(table, given, read)])

    return Data(LocalRows([table]), labels, labelled)


def _labels(keyword: str, expression: Expression, frame: Frame) -> Any:
    labels = as_given(expression, frame, expression.evaluate(frame, no_noise(frame)))
    return aligned(keyword, labels, pd.RangeIndex(frame.size))


def _hashes(keyword: str, labels: pd.Series) -> Array:
    """Partitions agree on a label's hash without hearing of each other's labels."""
    codes = label_codes(keyword, labels)
    distinct = [
        str(int(v) if isinstance(v, float) and v % 1 == 0 else v)
        for v in pd.Series(labels.unique()).tolist()
    ]
    return pd.util.hash_array(np.array(distinct, object))[codes]


def partitioned_data(
    source: Source, reader: Callable[[Frame], FrameValues], maker: TableMaker
) -> Data:
    columns = maker.plan.columns

    def labelled(given: Mapping[str, Any]) -> Rows[Table]:
        scope = Scope(source, {})
        bound = {role: role_expression(LABEL_KEYWORDS[role], v, scope) for role, v in given.items()}
        for role, expression in bound.items():
            if expression.reduces or not expression.elementwise:
                raise ValueError(
                    f"With a Dask DataFrame, `{LABEL_KEYWORDS[role]}` must be a column or plain "
                    f"arithmetic, since `{expression.text}` would see one partition at a time. "
                    f"Assign it first."
                )

        def tables(frame: Frame) -> list[Table]:
            values, hashes = reader(frame), {}
            for role, expression in bound.items():
                keyword = LABEL_KEYWORDS[role]
                hashes[role] = _hashes(keyword, _labels(keyword, expression, frame)[values.rows])
            return [table.with_columns(**hashes) for table in maker.tables(values)]

        return source.frames([*columns, *(c for e in bound.values() for c in e.columns)]).map(
            tables
        )

    tables = source.frames(columns).map(lambda frame: maker.tables(reader(frame)))
    return Data(tables, None, labelled)
