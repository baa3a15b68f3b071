"""What only mixed fits report."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._estimation.curves.path import standard_errors
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._messages import strict_keywords
from exmeasure._models.mixed.effects import predicted_effects
from exmeasure._models.mixed.group_sums import MEMBER, RANDOM
from exmeasure._models.mixed.likelihood import unpacked
from exmeasure._models.mixed.search import LEAST_SCALE
from exmeasure._results.panels import Panel, number
from exmeasure._results.results import ExtrapolationResults
from exmeasure._specification.specification import Specification
from exmeasure._types import Array

# A correlation matrix with an eigenvalue within this of zero is singular.
_SINGULAR = 1e-8


class MixedResults(ExtrapolationResults):
    """As in statsmodels, `params` ends with the entries of `cov_re` divided by `scale`."""

    def __init__(self, model: Any, study: Specification, options: Options, fit: Fit) -> None:
        super().__init__(model, study, options, fit)
        family: Any = study.family
        self._family = family
        self._tabled = fixed = len(study.layout.names)
        self.df_model = fixed - model.k_constant
        self.df_resid = self._plain.df_resid = self.nobs - fixed
        self.scale, self.reml = float(fit.estimate.coefs[-1]), bool(self._family.reml)
        cov = self.cov_re.to_numpy()
        sd = np.sqrt(np.abs(np.diag(cov)) + 1e-300)
        least = np.linalg.eigvalsh(cov / sd / sd[:, None])[0]
        if self.scale <= 0 or least < -_SINGULAR:
            self._doubts.append(
                "The extrapolated `cov_re` or `scale` has a negative variance. Use the direct "
                "route, which keeps them at zero or more."
            )
        elif self.scale < 2 * LEAST_SCALE * fit.naive[-1]:
            self._doubts.append(
                "The error explains all the residual variance within groups, so `scale` is held "
                "just above zero. That can be chance if the true residual is small. Otherwise the "
                "error is overstated, and so is the correction; see sensitivity()."
            )
        elif least < _SINGULAR:
            self._notes.append(
                "cov_re is on its boundary, with a variance of zero or a correlation of one. Its "
                "standard errors mean little there; those of the fixed effects still hold."
            )

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return self.params.iloc[: self._tabled].copy()

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of `fe_params`."""
        return self.bse.iloc[: self._tabled]

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects, with the measurement error removed."""
        names = self._family.random
        return pd.DataFrame(unpacked(self._fit.estimate.coefs[self._tabled : -1]), names, names)

    @cached_property
    def _effects(self) -> tuple[Array, Array]:
        spec = self._spec
        if spec.data is None and self._family.effects is not None:
            return self._family.effects
        table = spec.rows("`random_effects`").table("`random_effects`")
        estimates = self.fe_params.to_numpy(), self.cov_re.to_numpy(), self.scale
        return predicted_effects(table, spec.sample, list(self._family.shared), *estimates)

    @property
    def _groups(self) -> pd.Index:
        return self._spec.layout.role_levels[MEMBER][0]

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each group's predicted effects, which allow for the error in its residuals."""
        names = pd.Index(self._family.random)
        pairs = zip(self._groups, self._effects[0], strict=True)
        return {group: pd.Series(effects, names, copy=True) for group, effects in pairs}

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each group's true effects about `random_effects`."""
        names = pd.Index(self._family.random)
        pairs = zip(self._groups, self._effects[1], strict=True)
        return {group: pd.DataFrame(cov, names, names, copy=True) for group, cov in pairs}

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """`predict` at the rows of the fit, plus their groups' predicted effects."""
        fixed, columns = self.predict(), self._spec.rows("").table("").columns
        return fixed + np.einsum("rn,nr->n", columns[RANDOM], self._effects[0][columns[MEMBER]])

    def _without_rows(self) -> ExtrapolationResults:
        light: Any = super()._without_rows()
        if self._spec.data is not None:
            light._family = replace(self._family, effects=self._effects)
            light._spec = replace(light._spec, family=light._family)
        return light

    @strict_keywords
    def extrapolate(self, extrapolant: Any = "reliability") -> ExtrapolationResults:
        """The results under another extrapolant, from the same path."""
        other: Any = super().extrapolate(extrapolant)
        # Effects that were kept in place of the rows belong to the earlier estimate.
        other._family = replace(other._family, effects=None)
        other._spec = replace(other._spec, family=other._family)
        return other

    def _panels(self, names: list[str], alpha: float) -> list[Panel]:
        estimate, fixed = self._fit.estimate, self._tabled
        columns = [self._fit.naive, estimate.coefs, standard_errors(estimate.cov)]
        rows = zip([*names[fixed:], "scale"], np.transpose(columns)[fixed:], strict=True)
        return [
            Panel(
                [[name, *map(number, values)] for name, values in rows],
                ["", "naive", "estimate", "std err"],
            )
        ]
