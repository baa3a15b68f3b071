"""Uses of a noisy variable, or of a partitioned frame, that cannot be done right."""

from collections.abc import Mapping

from exmeasure._messages import quoted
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
                    )


def _refuse_by_partition(plan: Plan) -> None:
    for variable in plan.variables:
        if "reliability" in variable.arguments and variable.arguments["reliability"].columns:
            raise ValueError(
                f"`{variable.labels['reliability']}` must be one number, not a column."
            )
    for each in (*plan.exact, *plan.covariates):
        if each.reduces:
            raise ValueError(
                f"`{each.text}` uses other rows' values, but sees one partition. Use center() or "
                "standardize(), or compute it as a column of the Dask DataFrame."
            )


def check_plan(plan: Plan, roles: Mapping[str, Role], partitioned: bool) -> None:
    """`roles` are the arguments with a value for each row, as the user gave them."""
    _refuse_exact_uses(plan)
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
    used = {m for each in plan.covariates for m in each.noisy}
    if idle := [each.declaration.name for m, each in enumerate(plan.variables) if m not in used]:
        raise ValueError(f"{quoted(idle)} is declared noisy but is in no term. Remove its me().")
