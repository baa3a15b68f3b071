"""Every key of the saved format.

The keys are fixed once a format is released. To rename an attribute, keep its key and give the
entry the new `attribute`. To change what a key means, raise `archive.FORMAT` and add a migration.
"""

import numpy as np

from exmeasure import losses
from exmeasure._estimation.curves.estimate import Estimate
from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._measurement.sample import SampleSummary
from exmeasure._measurement.validation.lines import Line
from exmeasure._measurement.validation.model import MeasurementModel
from exmeasure._measurement.validation.rates import Rates
from exmeasure._measurement.variables import NoisyVariables
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._specification.specification import Specification
from exmeasure._storage.records import Converted, Each, Entry, Form, Record
from exmeasure._types import State
from exmeasure.formula._design.encoder import FormulaEncoder
from exmeasure.formula._design.matrix import Design
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.roles import BoundRole
from exmeasure.formula._read.scope import Scope
from exmeasure.formula._read.source import Source

# The arguments that rebuild each of our losses, and the attributes that hold them.
_LOSS_ARGUMENTS = {
    "Quantile": {"q": "q"},
    "Expectile": {"q": "q"},
    "NegativeBinomial": {"alpha": "alpha"},
    "Tweedie": {"var_power": "var_power"},
    "Custom": {"function": "_function", "mean": "_mean", "scale": "_scale"},
}


def _store_loss(loss: losses.Loss) -> State:
    name = type(loss).__name__
    if getattr(losses, name, None) is not type(loss):
        return {"name": None, "object": loss}
    arguments = _LOSS_ARGUMENTS.get(name, {}).items()
    return {"name": name} | {key: getattr(loss, attribute) for key, attribute in arguments}


def _restore_loss(stored: State) -> losses.Loss:
    arguments = dict(stored)
    name = arguments.pop("name")
    return stored["object"] if name is None else getattr(losses, name)(**arguments)


def family_record(family: type[ModelFamily]) -> Record:
    pairs = [(each, each) if isinstance(each, str) else each for each in family.stored]
    loss = Converted(_store_loss, _restore_loss)
    entries = [Entry(key, loss if key == "loss" else Form(), name) for key, name in pairs]
    return Record(family, "title", *entries)


def _store_expression(expression: Expression) -> State:
    return {
        "text": expression.text,
        "forms": expression.forms,
        "given": expression.given,
        "columns": list(expression.columns),
        "constants": expression.constants,
        "transforms": [vars(transform.instance.item) for transform in expression.transforms],
    }


def _restore_expression(stored: State) -> Expression:
    scope = Scope(Source(dict.fromkeys(stored["columns"], np.zeros(0))), stored["constants"])
    expression = Expression(stored["text"], scope, stored["forms"], stored["given"])
    for transform, learnt in zip(expression.transforms, stored["transforms"], strict=False):
        vars(transform.instance.item).update(learnt)
    return expression


def _store_rows(data: Data) -> State | None:
    """The rows of a Dask DataFrame are never written."""
    table = data.in_memory
    return (
        None
        if table is None
        else {"table": _TABLE.stored(table), "labels": data.labels, "study": data.study}
    )


def _restore_rows(stored: State) -> Data:
    tables = LocalRows([_TABLE.restored(stored["table"])])
    return Data(tables, stored["labels"], study=stored.get("study", {}))


_FAMILY = Converted(
    lambda family: {"tag": family.tag, "fields": family_record(type(family)).stored(family)},
    lambda stored: family_record(ModelFamily.tagged(stored["tag"])).restored(stored["fields"]),
)
_EXPRESSION = Converted(_store_expression, _restore_expression)
# fmt: off
_TABLE = Record(Table, "exog", "noisy", "error", "loadings", "columns", "inputs")
_NOISE = Record(
    NoisyVariables, "names", "sources", "column", "variable", "degree", "response_only", "laplace",
)
_ROLE = Record(
    BoundRole, "several", "labels", "predictive", Entry("expressions", Each(_EXPRESSION)),
)
_ENCODER = Record(
    FormulaEncoder,
    Entry("noisy", Each(Each(_EXPRESSION))),
    Entry("factors", Each(_EXPRESSION)),
    Entry("design", Record(Design, "names", "factors", "widths", "levels", "terms")),
    Entry("function", _EXPRESSION),
    Entry("roles", Each(_ROLE)),
)
_LINE = Record(
    Line, "name", "variable", "reference", "groups", "shifts", "values", "errors", "counts",
)
_RATES = Record(
    Rates, "name", "levels", "reference", "groups", "values", "errors", "counts", "response",
    "by_response", "by_outside",
)
_MEASUREMENT = Record(
    MeasurementModel, "columns", "correlations", "separate",
    Entry("lines", Each(_LINE)), Entry("rates", Each(_RATES)),
)
_LAYOUT = Record(
    Layout, "endog_name", "names", "role_names", "role_levels", "endog_levels", "notes", "doubts",
    "formula", Entry("noise", _NOISE), Entry("encoder", _ENCODER),
    Entry("measurement", _MEASUREMENT),
)
_SAMPLE = Record(
    SampleSummary, "nobs", "weight", "means", "variances", "scales", "divisors", "error_cov",
    "varies", "endog_varies", "berkson", "tails", "copied", Entry("noise", _NOISE),
)
SPECIFICATION = Record(
    Specification,
    Entry("family", _FAMILY),
    Entry("layout", _LAYOUT),
    Entry("sample", _SAMPLE),
    Entry("rows", Converted(_store_rows, _restore_rows), "data"),
)
OPTIONS = Record(
    Options, "method", "extrapolant", "lambdas", "cov_type", "clustered", "use_correction",
    "n_boot", "seed", "start", "maxiter", "strata",
)
_PATH = Record(
    Path, "lambdas", "shown", "coefs", "noise_fraction", "cov", "minima", "blur", "converged",
    "continuous", "clusters", "draws", "failed", "pinned", "calibrated", "shrink", "shares",
    "parts",
)
_ESTIMATE = Record(
    Estimate, "coefs", "cov", "weights", "by_fraction", "draws", "shift", "shift_cov", "notes",
)
FIT = Record(
    Fit, "method", "naive", "naive_converged", "noise_fraction", "solitary", "extrapolant",
    "degree", "lost", "weak", "quadrature_error",
    "strains", "assumed", "required", "statistics",
    Entry("estimate", _ESTIMATE), Entry("solution", _PATH), Entry("path", _PATH),
)
# fmt: on
