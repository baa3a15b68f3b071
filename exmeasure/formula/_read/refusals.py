"""Uses of a noisy variable, or of a partitioned frame, that cannot be done right."""

from collections.abc import Mapping

import numpy as np

from exmeasure._measurement.stated import reliability_by_row
from exmeasure._measurement.suspicions import follows_itself, is_proportional
from exmeasure._messages import quoted
from exmeasure.formula._parse.declarations import RESPONSE_KEYWORDS
from exmeasure.formula._read.frame_values import FrameValues
from exmeasure.formula._read.plan import Plan
from exmeasure.formula._read.roles import Role


def _refuse_exact_uses(plan: Plan) -> None:
    """A noisy column must not be read as if it were exact."""
    for variable in plan.variables:
        name, raw = variable.declaration.name, variable.columns
        for other in plan.variables:
            if other is not variable and (shared := sorted(raw & other.columns)):
                raise ValueError(
                    f"`{name}` and `{other.declaration.name}` both use {quoted(shared)}, so their "
                    "errors are not separate. Declare the variable once, and write its other uses "
                    "in terms of it; if the shared column is exact, compute each as a new column."
                )
        for each in plan.covariates:
            if shared := sorted(raw & set(each.columns)):
                raise ValueError(
                    f"`{each.text}` uses {quoted(shared)}, which the noisy `{name}` is made from, "
                    f"in a way that its declaration does not cover. Write the term in terms of "
                    f"`{name}`. If that column is exact, compute `{name}` as a new column first."
                )
        roles = {role: each.expressions for role, each in plan.roles.items()}
        for role, expressions in {"response": plan.response, **roles}.items():
            for each in expressions:
                if raw & set(each.columns):
                    raise ValueError(
                        f"The {role} `{each.text}` uses the noisy variable `{name}`, but must be "
                        "exact. Use another column there."
                        if role != "response"
                        else f"The response `{each.text}` uses a column that `{name}` is made "
                        f"from, in a way that its declaration does not cover. Write it in terms of "
                        f"`{name}`."
                    )


def _check_validated(plan: Plan) -> None:
    """A misclassified column is corrected in the terms or the response, and nowhere else."""
    exact = [
        *(e for v in plan.variables for e in (*v.measurements, *v.arguments.values())),
        *(e for role in plan.roles.values() for e in role.expressions),
    ]
    for name in (each.name for each in plan.categories):
        in_response = any(name in each.columns for each in plan.response)
        others = exact + plan.covariates * in_response
        if other := next((each for each in others if name in each.columns), None):
            raise ValueError(
                f"`{other.text}` uses the misclassified `{name}`, where its errors cannot be "
                "followed. Use another column there."
            )
        if in_response and len(plan.response) > 1:
            raise ValueError(
                f"mc() cannot correct the counts in `{plan.response_name}`. Give a row for each "
                "trial, or for each outcome with its count as `weights`."
            )
    wrong = {c.name for c in plan.categories}.union(*(v.columns for v in plan.variables))
    for each in plan.comparisons:
        for other in each.own.expressions[1:]:
            if shared := sorted(wrong & set(other.columns)):
                raise ValueError(
                    f"The `reference` and `by` of `{each.name}` must be exact, but `{other.text}` "
                    f"uses {quoted(shared)}, which has error. Use another column."
                )
        if each.variable is not None and any("corr" in v.arguments for v in plan.variables):
            raise ValueError(
                "`corr` is for stated errors. If both variables have a `reference`, the "
                "correlation of their errors is estimated; leave `corr` out."
            )


def _refuse_by_partition(plan: Plan) -> None:
    for variable in plan.variables:
        if "reliability" in variable.arguments and variable.arguments["reliability"].columns:
            raise reliability_by_row(variable.labels["reliability"])
    for each in (*plan.exact, *plan.covariates):
        if each.reduces:
            raise ValueError(
                f"`{each.text}` uses other rows' values, but sees one partition. Use center() or "
                "standardize(), or compute it as a column of the Dask DataFrame."
            )


def _check_noisy_response(plan: Plan) -> None:
    for each in plan.response:
        if each.noisy and (each.degree != 1 or each.transforms):
            raise ValueError(
                f"The response `{each.text}` must be a plain sum or difference of its noisy "
                "variables. State the error on the scale that is fitted, as in "
                "me(np.log(y), sigma=...)."
            )
    for m, variable in enumerate(plan.variables):
        name, own = variable.declaration.name, m in plan.response_only
        for key in variable.arguments.keys() & set(RESPONSE_KEYWORDS):
            if not own or (key != "corr" and not plan.response[0].is_name):
                raise ValueError(
                    f"`{key}` belongs to the response, as in me(y, sigma=0.2, {key}=...) ~ ..., "
                    f"and not to `{name}`."
                )
        one_of_each = len(plan.variables) == 2 and len(plan.response_only) == 1
        if "corr" in variable.arguments and not one_of_each:
            raise ValueError(
                "`corr` correlates the response's error with that of the one noisy covariate. With "
                "several, write me(y) ~ me(a) + me(b) and pass an `error_cov` that labels all."
            )
        if "corr" in variable.arguments and any(v.declaration.flag for v in plan.variables):
            raise ValueError("`corr` cannot go with Berkson error. Leave it out.")
        if variable.declaration.flag and m in plan.response_variables:
            raise ValueError(
                f"The response cannot use `{name}`, whose error is Berkson's. Leave me() out there."
            )


def plan_doubts(plan: Plan, values: FrameValues | None) -> list[str]:
    """Errors that are computed from the variables that they describe, in the formula or before."""
    found = []
    for m, variable in enumerate(plan.variables):
        key = variable.declaration.way or ""
        if variable.source.tag != "stated" or not key or not variable.measurements[0].is_name:
            continue
        follows = bool(variable.columns & set(variable.arguments[key].columns))
        if values is not None and (size := values.stated[m][key]).size > 1:
            sigma = np.abs(size[values.rows]) ** (0.5 if key == "var" else 1)
            follows |= is_proportional(values.noisy[m, values.rows], sigma)
        found += [follows_itself(variable.declaration.name, key)] * follows
    return found


def check_plan(plan: Plan, roles: Mapping[str, Role], partitioned: bool) -> None:
    """`roles` are the arguments with a value for each row, as the user gave them."""
    _refuse_exact_uses(plan)
    _check_validated(plan)
    if partitioned:
        _refuse_by_partition(plan)
    for role, value in ((role, each.value) for role, each in roles.items()):
        if any(getattr(value, "name", None) in each.columns for each in plan.variables):
            raise ValueError(f"`{role}` is the noisy column `{value.name}`, but must be exact.")
    for factor in plan.covariates:
        if factor.jumps:
            raise ValueError(
                f"`{factor.text}` cuts a noisy variable into categories or steps. That is "
                "misclassification, which smoothing cannot correct. Use the variable itself, or a "
                "continuous function of it such as bs(z, df=4) or np.maximum(z, 0)."
            )
    _check_noisy_response(plan)
    used = {m for each in plan.response + plan.covariates for m in each.noisy}
    if idle := [each.declaration.name for m, each in enumerate(plan.variables) if m not in used]:
        raise ValueError(f"{quoted(idle)} is declared noisy but is in no term. Remove its me().")
