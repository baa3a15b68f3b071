"""The linear models' formula functions."""

from typing import Any

from exmeasure import losses
from exmeasure._messages import strict_keywords
from exmeasure._models.model import ExtrapolationModel, index_model
from exmeasure.formula._design.build import Request


@strict_keywords
def ex_ols(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    error_cov: Any = None,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Linear regression, corrected for measurement error.

    Parameters
    ----------
    formula : str
        A patsy formula in which ``me()`` marks the noisy variables: ``me(z, sigma=0.3)``,
        ``me(z, var=0.09)``, ``me(z, reliability=0.7)``, or replicates, ``me(z1, z2, name="z")``.
    data : DataFrame or dict
    subset : array_like, optional
        A boolean for each row, or labels from the index.
    error_cov : DataFrame or array_like, optional
        The error covariance of the variables whose ``me()`` states none: labelled, or (k, k) or
        (n, k, k) in their order of appearance.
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
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights)
    return index_model(losses.SquaredError(), request)
