"""A formula and its arguments as expressions bound to the data, before any row is read."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import patsy

from exmeasure._messages import quoted
from exmeasure.formula._parse.bars import bar_operands
from exmeasure.formula._parse.categories import Misclassification, without_categories
from exmeasure.formula._parse.declarations import rewrite
from exmeasure.formula._parse.gold_standard import GoldStandard
from exmeasure.formula._parse.syntax import identity, parse
from exmeasure.formula._parse.terms import summands, terms_of
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.roles import BoundRole, Role
from exmeasure.formula._read.scope import Scope
from exmeasure.formula._read.validation.categories import MisclassifiedColumn
from exmeasure.formula._read.validation.comparisons import Comparison, study_source
from exmeasure.formula._read.variables import JointCovariance, Variable


@dataclass(frozen=True)
class Mean:
    """A nonlinear mean's parameters, and the user's function of the terms if there is one."""

    parameters: list[str]
    function: Any = None


@dataclass(frozen=True)
class Plan:
    """Either `terms` of `factors`, or a nonlinear `function`.

    Attributes
    ----------
    labels : each factor's name in the results
    roles : the expressions of `weights`, `offset` and the like
    alternatives : for each term ``a | b``, its sides
    categories : the misclassified columns
    comparisons : the variables and columns that have a gold standard
    """

    response: list[Expression]
    variables: list[Variable]
    joint: JointCovariance | None
    terms: list[list[int]]
    factors: list[Expression]
    labels: list[str]
    function: Expression | None
    roles: dict[str, BoundRole]
    alternatives: dict[str, list[Expression]]
    categories: list[MisclassifiedColumn]
    comparisons: list[Comparison]

    @property
    def response_name(self) -> str:
        names = {each.declaration.code: each.declaration.name for each in self.variables}
        return " + ".join(names.get(each.text, each.text) for each in self.response)

    @property
    def response_variables(self) -> list[int]:
        """The noisy variables that the response uses."""
        return sorted({m for each in self.response for m in each.noisy})

    @property
    def response_only(self) -> list[int]:
        used = {m for each in self.covariates for m in each.noisy}
        return [m for m in self.response_variables if m not in used]

    @property
    def covariates(self) -> list[Expression]:
        """The expressions that may use the noisy variables."""
        return [self.function] if self.function else self.factors

    @property
    def exact(self) -> list[Expression]:
        """The expressions that are evaluated on the columns as they are."""
        stated = [e for v in self.variables for e in (*v.measurements, *v.arguments.values())]
        return [
            *(each for each in self.response if not each.noisy),
            *stated,
            *(each.recorded for each in self.categories),
            *(e for each in self.comparisons for e in each.own.expressions),
            *(e for role in self.roles.values() for e in role.expressions),
        ]

    @property
    def columns(self) -> list[str]:
        names = [
            name
            for each in (*self.response, *self.exact, *self.covariates)
            for name in each.columns
        ]
        return list(dict.fromkeys(names + (self.joint.columns if self.joint else [])))


def _function(right: str, scope: Scope, forms: Mapping[str, int], mean: Mean) -> Expression:
    if mean.function is not None:
        arguments = [*summands(right, "formula"), *(f"{name}={name}" for name in mean.parameters)]
        right = f"_mean_({', '.join(arguments)})"
        scope = Scope(scope.source, {**scope.variables, "_mean_": mean.function})
    used = {node.id for node in ast.walk(parse(right)) if isinstance(node, ast.Name)}
    if idle := [name for name in mean.parameters if name not in used]:
        raise ValueError(f"`start` names {quoted(idle)}, which the mean does not use. Remove that.")
    if both := [name for name in mean.parameters if identity(name) in map(identity, forms)]:
        raise ValueError(
            f"{quoted(both)} is both a noisy variable and a key of `start`. Rename one."
        )
    try:
        return Expression(right, scope, forms, mean.parameters)
    except ValueError as error:
        hint = " If it is a parameter, add it to `start`." * ("is neither" in str(error))
        raise ValueError(f"{error}{hint}") from None


def make_plan(
    formula: str,
    scope: Scope,
    error_cov: Any,
    validation: Any,
    roles: Mapping[str, Role],
    mean: Mean | None,
) -> Plan:
    misclassified: list[Misclassification] = []
    # A function of the user's own that is called mc keeps its meaning.
    if isinstance(formula, str) and not callable(scope.variable("mc")):
        formula, misclassified = without_categories(formula)
    left, right, declarations = rewrite(formula)
    for each in declarations:
        twice = [term.strip() for term in right.split("+")].count(each.code) > 1
        if twice and each.code not in each.measurements and scope.source.key(each.name):
            raise ValueError(
                f"The `name` {each.name!r} would hide that column's term. Choose another."
            )
    variables = [Variable.bind(each, scope) for each in declarations]
    forms = {form: m for m, each in enumerate(declarations) for form in each.forms}
    named = [] if mean else terms_of(right)
    codes: Sequence[str] = list(dict.fromkeys(code for term in named for code in term))
    renamed = {patsy.EvalFactor(each.code).name(): each.name for each in declarations}
    alternatives = {
        code: [Expression(side, scope, forms) for side in sides]
        for code in codes
        if (sides := bar_operands(code))
    }
    bound = {name: role.bind(name, scope) for name, role in roles.items()}
    categories = [MisclassifiedColumn.bind(each, scope) for each in misclassified]
    compared: list[tuple[str, int | None, str, GoldStandard]] = [
        *((d.name, m, d.measurements[0], d.gold) for m, d in enumerate(declarations) if d.gold),
        *(
            (c.name, None, d.code, d.gold)
            for c, d in zip(categories, misclassified, strict=True)
            if d.gold
        ),
    ]
    study = study_source(validation, bool(compared))
    return Plan(
        response=[Expression(text, scope, forms) for text in summands(left, "formula")],
        variables=variables,
        joint=JointCovariance.bind(error_cov, declarations, scope),
        terms=[[codes.index(code) for code in term] for term in named],
        factors=[Expression(code, scope, forms) for code in codes],
        labels=[renamed.get(code, code) for code in codes],
        function=None if mean is None else _function(right, scope, forms, mean),
        roles=bound,
        alternatives=alternatives,
        categories=categories,
        comparisons=[Comparison.bind(*each, scope, study) for each in compared],
    )
