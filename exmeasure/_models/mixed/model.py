"""`ex_mixedlm`."""

from dataclasses import replace
from typing import Any

from exmeasure._messages import strict_keywords, warn
from exmeasure._models.mixed.family import MixedFamily
from exmeasure._models.mixed.group_sums import MEMBER, RANDOM
from exmeasure._models.mixed.random_design import random_design
from exmeasure._models.model import ExtrapolationModel
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.doubts import partly_shared_doubts
from exmeasure._specification.specification import Specification
from exmeasure.formula._design.build import Request, specify
from exmeasure.formula._read.roles import Role


def _with_members(spec: Specification, family: MixedFamily) -> Specification:
    """The groups are copied out of the column "groups", which `fit` may fill with larger ones."""
    data, layout = spec.rows("Fitting"), spec.layout
    members = data.table("Fitting").columns["groups"]
    data = data.mapped(lambda table: table.with_columns(**{MEMBER: members}))
    layout = replace(
        layout,
        role_names={MEMBER: layout.role_names["groups"], RANDOM: family.random},
        role_levels={MEMBER: layout.role_levels["groups"]},
    )
    family, doubts = family.grouped(layout, data.table("Fitting"), spec.sample)
    doubts = partly_shared_doubts(family, layout, data, spec.sample, family.shared) or doubts
    warn(doubts)
    return replace(spec, family=family, layout=layout, data=data).doubting(doubts)


@strict_keywords
def ex_mixedlm(
    formula: str,
    data: Any,
    re_formula: str | None = None,
    *,
    groups: Any = None,
    subset: Any = None,
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """A linear mixed model, corrected for measurement error.

    A noisy variable that is constant within every group is taken as one measurement for the group.
    ``fit()`` uses REML, and ``fit(reml=False)`` maximum likelihood. The results have `fe_params`,
    `cov_re`, `scale` and `random_effects`.

    `formula`, `data`, `subset`, `error_cov`, `validation`, `missing` and `eval_env` are as in
    `ex_ols`.

    Parameters
    ----------
    re_formula : str, optional
        The exact terms whose coefficients differ between groups, as in ``"~ time"``. The default
        is a random intercept alone.
    groups : str or array_like
        The labels of the groups, which are independent of each other.
    weights : str or array_like, optional
        Sampling weights of the groups, the same in all of a group's rows.
    """
    if groups is None:
        raise ValueError(
            "A mixed model needs `groups`. lme4's (1 | id) is groups='id', and (time | id) is "
            "that with re_formula='~ time'."
        )
    if hasattr(data, "map_partitions"):
        MixedFamily("Mixed Linear", []).check({Feature.DASK: ""})
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights, validation)
    columns = random_design(re_formula, request)
    label = groups if isinstance(groups, str) else "Group"
    family = MixedFamily(
        "Mixed Linear", [label if name == "Intercept" else name for name in columns]
    )
    roles: dict[str, Any] = {
        "groups": Role(groups, labels=True),
        RANDOM: Role(list(columns.values()), several=True),
    }
    return ExtrapolationModel._of(_with_members(specify(family, request, **roles), family))
