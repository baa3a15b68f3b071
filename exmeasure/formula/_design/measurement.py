"""The measurement model that a formula declares, and the readings from which it is estimated."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from exmeasure._inputs.checks import check_finite
from exmeasure._measurement.validation.lines import Line
from exmeasure._measurement.validation.model import MeasurementModel
from exmeasure._measurement.validation.rates import Rates, positive_level_doubts
from exmeasure._measurement.validation.readings import Readings, readings_role
from exmeasure._objectives.versions.weighting import check_version_count
from exmeasure._rows.pieces import Rows
from exmeasure._rows.table import Table
from exmeasure._types import Array
from exmeasure.formula._design.encoder import FormulaEncoder
from exmeasure.formula._design.levels import UsedLevels, categorical_shape
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.frame_values import FrameValues
from exmeasure.formula._read.plan import Plan
from exmeasure.formula._read.source import Frame
from exmeasure.formula._read.validation.categories import (
    MisclassifiedColumn,
    labels_of,
    level_numbers,
)
from exmeasure.formula._read.validation.comparisons import Comparison
from exmeasure.formula._read.values import Categories, check_row_by_row, factor_value
from exmeasure.formula._read.variables import no_noise, one_column

# A numeric `by` of a misclassified column with more values than this is no set of groups.
_MOST_GROUPS = 12
_MOST_LEVELS = 25


def _levels(category: MisclassifiedColumn, values: Rows[FrameValues]) -> list[Any]:
    """Those in the rows used, in the order in which the design has them."""
    parts = values.collect(
        lambda v: UsedLevels.of(labels_of(category.recorded, v.frame), v.rows, v.frame.labels)
    )
    levels = categorical_shape(category.name, parts, []).levels or []
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise ValueError(
            f"mc() is for a column with 2 to {_MOST_LEVELS} levels, but `{category.name}` has "
            f"{len(levels)}." + " For a continuous variable, use me()." * (len(levels) > 2)
        )
    return levels


def declared_rates(
    plan: Plan, values: Rows[FrameValues], encoder: FormulaEncoder
) -> MeasurementModel:
    """The misclassified columns, with the rates that are stated."""
    rates, names = [], {each.name for each in plan.categories}
    for each in plan.categories:
        levels = _levels(each, values)
        response = any(each.name in e.columns for e in plan.response)
        found = Rates(each.name, levels, response=response)
        rates.append(replace(found, values=each.stated(levels)).checked() if each.rates else found)
    check_version_count({each.name: len(each.levels) for each in rates})
    moving = {f for f, factor in enumerate(plan.factors) if names & set(factor.columns)}
    columns = [
        j
        for j, column in enumerate(encoder.design.columns if encoder.design and moving else [])
        if any(f in moving for f, _, _ in column)
    ]
    return MeasurementModel(rates=rates, columns=np.array(columns, np.intp))


def label_doubts(plan: Plan, model: MeasurementModel) -> list[str]:
    """Warnings that a `sensitivity` may have been meant for the other level."""
    return [
        doubt
        for category, rates in zip(plan.categories, model.rates, strict=True)
        if category.rates.get("sensitivity") != category.rates.get("specificity")
        for doubt in positive_level_doubts(rates.name, rates.levels)
    ]


def at_each_level(plan: Plan, rates: list[Rates], values: FrameValues) -> Iterator[FrameValues]:
    """`values` at each combination of the misclassified columns' levels."""
    names = {each.name for each in rates}

    def again(expressions: list[Expression], before: list[Any], frame: Frame) -> list[Any]:
        return [
            factor_value(each, frame, values.noisy, isinstance(old, Categories))
            if names & set(each.columns)
            else old
            for each, old in zip(expressions, before, strict=True)
        ]

    for each in (e for e in plan.response + plan.factors if names & set(e.columns)):
        why = "so it cannot follow a change of level in one row"
        check_row_by_row(each, values.frame, values.noisy, why)
    for numbers in np.ndindex(*(len(each.levels) for each in rates)):
        frame = values.frame
        for category, own, number in zip(plan.categories, rates, numbers, strict=True):
            frame = category.at_level(frame, own.levels, number)
        response = again(plan.response, values.response, frame)
        factors = again(plan.factors, values.factors, frame)
        yield replace(values, frame=frame, response=response, factors=factors)


def recorded_levels(plan: Plan, rates: list[Rates], values: FrameValues) -> dict[str, Array]:
    """The readings of the misclassified columns, before any row is validated."""
    columns, zeros = {}, np.zeros(values.count)
    for category, own in zip(plan.categories, rates, strict=True):
        recorded = level_numbers(category.recorded, values.frame, own.levels)[values.rows]
        readings = Readings(recorded, zeros + np.nan, zeros, zeros[None][:0])
        columns[readings_role(own.name)] = readings.column()
    return columns


class _By(NamedTuple):
    """The variables of `by`, on the rows in use and then the study's."""

    labels: list[str]
    group: Array
    names: list[str]
    shifts: Array


def _by(comparison: Comparison, values: FrameValues, size: int) -> _By:
    """The groups are those of the rows in use; a study's row in any other has the group -1."""
    frames, keys, shifts = comparison.frames(values.frame), {}, {}
    for j, expression in enumerate(comparison.own.by):
        labels = labels_of(expression, values.frame)
        levels = [labels.levels[k] for k in np.unique(labels.codes[values.rows])]
        plain = factor_value(expression, values.frame, no_noise(values.frame))
        most = _MOST_GROUPS if comparison.variable is None else 2
        if isinstance(plain, Categories) or len(levels) <= most:
            levels = levels if labels.ordered else sorted(levels, key=str)
            parts = [level_numbers(sources.by[j], frame, levels) for sources, frame in frames]
            keys[expression.text] = levels, np.nan_to_num(_joined(parts, values), nan=-1)
        elif comparison.variable is None:
            raise ValueError(
                f"`by` must divide the rows into groups for the rates of `{comparison.name}`, but "
                f"`{expression.text}` has {len(levels)} values. Write by=({expression.text} > ...)."
            )
        else:
            parts = [one_column(sources.by[j], frame) for sources, frame in frames]
            shifts[expression.text] = column = _joined(parts, values)
            check_finite(expression.text, column[~np.isnan(column)])
    codes = np.array([np.zeros(size), *(each for _, each in keys.values())], np.intp).T
    cells, cell = np.unique(codes, axis=0, return_inverse=True)
    used, place = np.unique(cell.ravel()[: values.count]), np.full(len(cells), -1)
    place[used] = np.arange(used.size)
    group_names = [
        ", ".join(f"{name} = {keys[name][0][k]}" for name, k in zip(keys, row[1:], strict=True))
        for row in cells[used]
    ]
    numeric = np.array(list(shifts.values())).reshape(-1, size)
    group = np.where(np.isnan(numeric).any(axis=0), -1, place[cell.ravel()])
    return _By(group_names, group, list(shifts), numeric)


def _joined(parts: list[Array], values: FrameValues) -> Array:
    return np.concatenate([parts[0][..., values.rows], *parts[1:]], axis=-1)


def _level_pairs(comparison: Comparison, levels: list[Any], values: FrameValues) -> list[Array]:
    found = []
    for sources, frame in comparison.frames(values.frame):
        pair = np.full((2, frame.size), np.nan)
        rows = values.rows if frame is values.frame else slice(None)
        for row, each in zip(pair, filter(None, [sources.recorded, sources.truth]), strict=False):
            row[:] = level_numbers(each, frame, levels)
            if (row[rows] < 0).any():
                labels = labels_of(each, frame)
                stranger = labels.levels[labels.codes[rows][row[rows] < 0][0]]
                raise ValueError(
                    f"`{each.text}`{' in `validation`' * (frame is not values.frame)} has the "
                    f"label {stranger!r}, but the levels of `{comparison.name}` in the rows used "
                    f"are {levels}. Give both the same labels, with gaps left as missing values."
                )
        found.append(pair)
    return found


def with_references(
    plan: Plan, model: MeasurementModel, values: FrameValues, table: Table
) -> tuple[MeasurementModel, Table, dict[str, Array]]:
    """The model, still to be estimated; and the table and the study, with their readings."""
    lines, rates, study = [], {each.name: each for each in model.rates}, {}
    outcomes = plan.response + (plan.roles["status"].expressions if "status" in plan.roles else [])
    for each in plan.comparisons:
        if each.variable is None:
            pairs = _level_pairs(each, rates[each.name].levels, values)
        else:
            pairs = [sources.numbers(frame) for sources, frame in each.frames(values.frame)]
        recorded, truth = _joined(pairs, values)
        by, role = _by(each, values, recorded.size), readings_role(each.name)
        truth = np.where(by.group < 0, np.nan, truth)
        column = Readings(recorded, truth, np.maximum(by.group, 0), by.shifts).column()
        table = table.with_columns(**{role: column[:, : len(table)]})
        if each.study is not None:
            study[role] = column[:, len(table) :]
        if each.variable is not None:
            lines.append(Line(each.name, each.variable, each.reference, by.labels, by.names))
            continue
        by_columns = {name for expression in each.own.by for name in expression.columns}
        of_response, of_terms = (
            {c for e in side for c in e.columns} for side in (outcomes, plan.factors)
        )
        rates[each.name] = replace(
            rates[each.name],
            reference=each.reference,
            groups=by.labels,
            by_response=bool(by_columns & of_response),
            by_outside=bool(by_columns - of_response - of_terms),
        )
    return (
        replace(model, lines=lines, rates=list(rates.values()), separate=bool(study)),
        table,
        study,
    )
