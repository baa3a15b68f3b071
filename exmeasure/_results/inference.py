"""statsmodels' tests and intervals, with pandas labels."""

from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults

from exmeasure._estimation.curves.path import standard_errors
from exmeasure._messages import check_between, quoted
from exmeasure._types import Array


class LabelledInference(LikelihoodModelResults):
    """Hands the arithmetic to an unlabelled statsmodels result, and labels what comes back.

    With `df`, statistics are referred to Student's t. With `draws`, intervals are percentiles.
    """

    def __init__(
        self,
        model: Any,
        params: Array,
        cov: Array,
        df_resid: int,
        df: int | None,
        draws: Array | None,
    ) -> None:
        self._names, self._draws = pd.Index(model.exog_names), draws
        super().__init__(model, self._series(params), self._square(cov))
        self._plain = LikelihoodModelResults(model, params, cov)
        self.df_resid = self._plain.df_resid = df_resid
        self._plain.df_resid_inference, self._plain.use_t = df or df_resid, df is not None

    @property
    def use_t(self) -> bool:
        """Whether statistics are referred to Student's t, as they are with clusters. Settable."""
        return self._plain.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._plain.use_t = value

    @property
    def _df(self) -> int | None:
        return self._plain.df_resid_inference if self.use_t else None

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    def _square(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._names, self._names, copy=True)

    @property
    def llf(self) -> float:
        """Not available: a smoothed loss is no likelihood."""
        raise AttributeError(
            "A corrected fit has no likelihood, and so no llf, AIC or BIC. Compare models with "
            "wald_test."
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series(self._plain.bse)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self._series(self._plain.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._series(self._plain.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals with coverage 1 - `alpha`; percentile intervals after a bootstrap."""
        alpha = check_between("alpha", alpha, 0, 1)
        if self._draws is None:
            return pd.DataFrame(self._plain.conf_int(alpha), self._names)
        return pd.DataFrame(
            np.quantile(self._draws, [alpha / 2, 1 - alpha / 2], axis=0).T, self._names
        )

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The estimates' covariance, or that of combinations of them, as in statsmodels."""
        if column is not None and np.asarray(column).dtype.kind in "UO":
            column = np.vectorize(self._names.get_loc)(column)
        cov = self._plain.cov_params(r_matrix, column, scale, cov_p, other)
        return self._square(cov) if r_matrix is None and column is None else cov

    def _hypothesis(self, r_matrix: Any) -> tuple[Array, Array]:
        # The names are patsy's, so patsy reads them whichever engine statsmodels is set to use.
        try:
            constraint = patsy.DesignInfo(list(self._names)).linear_constraint(r_matrix)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error}\nThe parameters are {quoted(self._names)}."
            ) from None
        return constraint.coefs, constraint.constants

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each of some linear hypotheses, such as ``"z = 1"``."""
        return self._plain.t_test(self._hypothesis(r_matrix), cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly."""
        coefs, constants = self._hypothesis(r_matrix)
        # statsmodels takes a pseudo-inverse, which would drop a hypothesis whose units are small.
        sizes = standard_errors(self._plain.cov_params(coefs, cov_p=cov_p))[:, None]
        sizes = np.where((sizes > 0) & (invcov is None), sizes, 1.0)
        hypothesis = (coefs / sizes, constants / sizes)
        return self._plain.wald_test(hypothesis, cov_p, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """A joint test for the columns of each term of the formula."""
        info, identity = getattr(self.model.data, "design_info", None), np.eye(len(self._names))
        slices = (info or patsy.DesignInfo(list(self._names))).term_name_slices
        terms = [(name, identity[part]) for name, part in slices.items()]
        tests = [term for term in terms if len(term[1]) > skip_single]
        for word in combine_terms or ():
            tests.append((word, np.vstack([rows for name, rows in terms if word in name])))
        bare = LabelledInference.__new__(LabelledInference)
        bare.__dict__ = {**vars(self), "model": _Unspecified()}
        return LikelihoodModelResults.wald_test_terms(
            bare, True, tests + list(extra_constraints or ()), None, scalar
        )


class _Unspecified:
    """A model with no terms of its own, so that statsmodels tests only those that it is given."""

    data = None
    exog_names = ()
