"""The linear models' formula functions."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from exmeasure import losses
from exmeasure._messages import check_between, strict_keywords
from exmeasure._models.linear.family import AbsorbedFamily
from exmeasure._models.linear.york import YorkFamily, with_fitted_scale
from exmeasure._models.model import ExtrapolationModel, formula_model, index_model
from exmeasure.formula._design.build import Request, specify
from exmeasure.formula._parse.declarations import rewrite
from exmeasure.formula._parse.terms import terms_of
from exmeasure.formula._read.roles import Role, absorbed_factors


@strict_keywords
def ex_ols(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    absorb: Any = None,
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Linear regression, corrected for measurement error.

    Parameters
    ----------
    formula : str
        A patsy formula in which ``me()`` marks the noisy variables: ``me(z, sigma=0.3)``,
        ``me(z, var=0.09)``, ``me(z, reliability=0.7)``, replicates, ``me(z1, z2, name="z")``, or
        a gold standard, ``me(z, reference=x)``. The error is classical and normal, unless it has a
        ``cv``, ``berkson=True`` or ``dist="laplace"``. The response may be marked too, with
        ``corr``, ``upper`` and ``lower``. ``mc()`` marks a misclassified column, by its
        ``sensitivity`` and ``specificity``, a ``matrix`` or a ``reference``. Other models take
        only some of these.
    data : DataFrame or dict
        A pandas, Polars or Dask frame, or a dict of arrays.
    subset : array_like, optional
        A boolean for each row, or labels from the index.
    absorb : str or array_like, optional
        Factors whose fixed effects are fitted but not reported, as in ``"id + year"``. Standard
        errors are then clustered on the first by default.
    error_cov : DataFrame or array_like, optional
        The error covariance of the variables whose ``me()`` states none: labelled, or (k, k) or
        (n, k, k) in their order of appearance.
    validation : DataFrame or dict, optional
        A separate study that holds each ``reference`` beside the variable that it checks.
    weights : str or array_like, optional
        Sampling weights. Like every argument with a value for each row, it may be a column name.
    missing : {"drop", "raise"}
    eval_env : int, dict or patsy.EvalEnvironment, optional
        Where the formula's other names are looked up; by default, where this is called.

    Returns
    -------
    ExtrapolationModel
        Call its ``fit()``.
    """
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights, validation)
    if absorb is None:
        return index_model(losses.SquaredError(), request)
    factors = Role(absorbed_factors(absorb, data), several=True, labels=True, predictive=True)
    return formula_model(
        AbsorbedFamily("Fixed-Effects OLS", losses.SquaredError()), request, absorb=factors
    )


@strict_keywords
def ex_york(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """York's line through points with error bars on both axes, and no intrinsic scatter.

    Write ``me(y, sigma=y_err, corr=rho) ~ me(x, sigma=x_err)``. The results' ``mswd`` is near 1 if
    the error bars explain all the scatter. ``fit(cov_type="nonrobust")`` gives York's own standard
    errors.

    `formula`, `data`, `subset`, `error_cov`, `validation`, `weights`, `missing` and `eval_env` are
    as in `ex_ols`.
    """
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights, validation)
    if not rewrite(formula)[2]:
        raise ValueError(
            "The `formula` of a York fit needs the errors, as in "
            "'me(y, sigma=y_err) ~ me(x, sigma=x_err)'. If only their ratio is known, use "
            "ex_deming."
        )
    return formula_model(YorkFamily("York"), request)


@strict_keywords
def ex_deming(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    ratio: float = 1,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Deming's line, for errors of constant size whose ratio alone is known.

    The formula is ``"y ~ x"``. Beside exact covariates, mark the noisy one as ``me(x)``. With
    replicates of both, as in ``"me(y1, y2) ~ me(x1, x2)"``, those give the ratio.

    `formula`, `data`, `subset`, `weights`, `missing` and `eval_env` are as in `ex_ols`.

    Parameters
    ----------
    ratio : float
        The variance of the response's error over that of the covariate's.
    """
    ratio = check_between("ratio", ratio, 0, np.inf)
    left, right, declared = rewrite(formula)
    family, stated = YorkFamily("Deming"), [each.way for each in declared if each.way]
    if stated:
        if stated != ["replicates"] * 2 or ratio != 1 or left != declared[0].code:
            raise ValueError(
                "ex_deming takes a `ratio`, or else replicates of both variables. With errors of "
                "known size, use ex_york."
            )
        return formula_model(
            family, Request(formula, data, subset, missing, eval_env, None, weights, None)
        )
    terms = [term for term in terms_of(right) if term]
    noisy = [each.code for each in declared if each.code != left] or [*itertools.chain(*terms)]
    if len(noisy) != 1:
        raise ValueError(
            "The `formula` of a Deming fit has one noisy covariate, as in 'y ~ x', or "
            "'y ~ me(x) + age' beside exact ones. For several, use ex_york."
        )
    if any(each.code != left for each in declared):
        right = formula.split("~", 1)[1]
    else:
        right = f"me({noisy[0]})" + ("" if [] in terms_of(right) else " - 1")
    marked, error_cov = f"me({left}) ~ {right}", np.diag([ratio, 1.0])
    spec = specify(
        family, Request(marked, data, subset, missing, eval_env, error_cov, weights, None)
    )
    spec = with_fitted_scale(replace(spec, layout=replace(spec.layout, formula=formula)))
    return ExtrapolationModel._of(spec)
