"""A fit's numbers with their labels. The summary, sensitivity and plots are all made from these."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._estimation.covariance.sandwich import moment_matrices
from exmeasure._estimation.curves.path import Path, standard_errors
from exmeasure._estimation.doubts import doubts
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.routes.choice import fit_problem
from exmeasure._estimation.solving.progress import Progress
from exmeasure._objectives.base import Point
from exmeasure._results.inference import LabelledInference
from exmeasure._specification.specification import Specification
from exmeasure._types import Array


class CorrectedEstimates(LabelledInference):
    def __init__(self, model: Any, study: Specification, options: Options, fit: Fit) -> None:
        spec = study  # the argument keeps its released name
        self._spec, self._options, self._fit = spec, options, fit
        self._omegas: tuple[Array, Array] | None = None
        estimate, source = fit.estimate, fit.source
        slopes = spec.family.report_slopes(estimate.coefs)
        super().__init__(
            model,
            self._report(estimate.coefs),
            slopes @ estimate.cov @ slopes.T,
            spec.sample.nobs - estimate.coefs.size,
            None if source.clusters is None else source.clusters - options.strata,
            None if estimate.draws is None else self._report(estimate.draws),
        )
        self.nobs, self.df_model = spec.sample.nobs, estimate.coefs.size - model.k_constant
        self.params_naive = self._series(self._report(fit.naive))
        self.method = fit.method
        self.extrapolant, self.converged = fit.extrapolant, fit.converged
        self.cov_type, self.cov_kwds = options.cov_type, {}
        if source.clusters is not None:
            self.cov_kwds["n_groups"] = source.clusters
        if options.cov_type == "survey":
            self.cov_kwds["n_strata"] = options.strata
        if options.n_boot:
            self.cov_kwds.update(n_boot=options.n_boot, seed=options.seed, n_failed=source.failed)
        self._coef_names = spec.family.coef_names(spec.layout)
        # How many parameters the summary's main table lists, and a subclass's remarks for its foot.
        self._tabled, self._notes = len(self.params), list[str]()
        self._doubts = doubts(fit, self._coef_names, spec.layout.corrected)
        self._doubts += spec.family.doubts(self.params, self.bse)

    def _report(self, coefs: Array) -> Array:
        return self._spec.family.report(coefs, self._fit.estimate.coefs)

    @property
    def error_cov(self) -> pd.DataFrame:
        """The noisy variables' error covariance; its mean, if it differs between rows."""
        names = self._spec.layout.noise.names
        return pd.DataFrame(self._spec.sample.error_cov, names, names, copy=True)

    @property
    def reliability(self) -> pd.Series:
        """For each noisy variable, the share of its variance that is not error."""
        sample = self._spec.sample
        noise = np.diag(sample.error_cov) / np.maximum(sample.variances, 1e-300)
        return pd.Series(1 - noise, sample.noise.names)

    def _solved_path(self) -> Path:
        if self._fit.path is None:
            problem = self._spec.problem("The path")
            options = replace(self._options, method="extrapolate", extrapolant=None)
            found = fit_problem(problem, options, Progress())
            self._fit = replace(self._fit, path=found.path)
        assert self._fit.path is not None
        return self._fit.path

    def _by_lambda(self, values: Any) -> pd.DataFrame:
        path = self._solved_path()
        lambdas = pd.Index(path.lambdas[: path.shown], name="lambda")
        return pd.DataFrame(np.array(values)[: path.shown], lambdas, self._names)

    @property
    def path(self) -> pd.DataFrame:
        """The estimates with added noise: a row for each lambda, a column for each parameter."""
        return self._by_lambda(self._report(self._solved_path().coefs))

    @property
    def path_bse(self) -> pd.DataFrame:
        """The standard errors of `path`."""
        path = self._solved_path()
        each = enumerate(map(self._spec.family.report_slopes, path.coefs))
        return self._by_lambda([standard_errors(s @ path.blocks[k, :, k] @ s.T) for k, s in each])

    def _moments(self) -> tuple[Array, Array]:
        if self.method == "likelihood":
            raise ValueError("`omega0` and `omega1` belong to the direct and extrapolated routes.")
        if self._omegas is None:
            source, objective = self._fit.source, self._spec.objective("`omega0` or `omega1`")
            solved = list(zip(source.minima, source.lambdas, strict=True))[: source.shown]
            points = [Point(objective.coordinates.theta(c), lam, source.blur) for c, lam in solved]
            self._omegas = moment_matrices(objective, points)
        return self._omegas

    def _stacked(self, matrix: Array) -> pd.DataFrame:
        source = self._fit.source
        levels = [source.lambdas[: source.shown], self._coef_names]
        labels = pd.MultiIndex.from_product(levels, names=["lambda", "term"])
        return pd.DataFrame(matrix, labels, labels, copy=True)

    @property
    def omega0(self) -> pd.DataFrame:
        """The mean outer product of the rows' scores, stacked over the lambdas of the fit."""
        return self._stacked(self._moments()[0])

    @property
    def omega1(self) -> pd.DataFrame:
        """The mean Hessians at the lambdas of the fit, on a block diagonal."""
        return self._stacked(self._moments()[1])

    @property
    def extrapolation_check(self) -> pd.DataFrame | None:
        """How far each estimate moves under the next richer curve; None if not extrapolated.

        The columns are the ``shift``, its standard error ``shift_se``, and the estimate's ``se``.
        """
        estimate = self._fit.estimate
        if estimate.shift is None or estimate.shift_cov is None:
            return None
        slopes = self._spec.family.report_slopes(estimate.coefs)
        spread = standard_errors(slopes @ estimate.shift_cov @ slopes.T)
        return pd.DataFrame({"shift": slopes @ estimate.shift, "shift_se": spread, "se": self.bse})
