"""The reasons to doubt a fit, in the user's words."""

from collections.abc import Sequence

import numpy as np

from exmeasure._estimation.curves.path import standard_errors
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.routes.refinement import UNSETTLED
from exmeasure._messages import quoted

# The richer curve's shift is more than noise beyond this many of its own standard errors (one
# coefficient in a thousand by chance), and matters beyond this many of the estimate's.
_CLEAR, _LARGE = 3.3, 0.75
# A curve that diverges makes the shift noisy too, so this many of the estimate's always count.
_GROSS = 5.0
# A nonlinear model's curve ignores what the other covariates take from the reliability.
_HIDDEN_NOISE = 0.3
# The variance left after the error should be this many standard errors above zero. It is the
# square root of 10, the usual least F statistic of a usable instrument.
_LEAST_SIGNAL = 3.2
# From a lower reliability than this, a curve must reach many times the length of its own grid.
_LEAST_RELIABILITY = 0.25
_FAILED_SHARE = 0.02
_FEW_CLUSTERS = 10


def _curve_doubts(fit: Fit, names: Sequence[str]) -> list[str]:
    estimate = fit.estimate
    if estimate.shift is None or estimate.shift_cov is None or fit.weak:
        return []
    shift, bse = np.abs(estimate.shift), standard_errors(estimate.cov)
    moved = (shift > _CLEAR * standard_errors(estimate.shift_cov)) & (shift > _LARGE * bse)
    moved |= shift > _GROSS * bse
    moved &= shift > 1e-9 * np.abs(estimate.coefs)
    if not moved.any():
        return []
    advice = (
        "Report the result as approximate"
        if fit.extrapolant == "reliability"
        else "The default, reliability, extrapolant usually leaves less"
    )
    return [
        f"The next richer extrapolant moves {quoted(np.array(names)[moved])} by up to "
        f"{np.max(shift[moved] / np.maximum(bse[moved], 1e-300)):.3g} standard errors, so bias is "
        f"probably left and the intervals may miss. {advice}; see `extrapolation_check`."
    ]


def doubts(fit: Fit, names: Sequence[str], noisy: Sequence[str]) -> list[str]:
    source, found = fit.source, list(fit.estimate.notes)
    if fit.weak:
        found.append(
            f"The parameters {quoted(fit.weak)} are barely identified: the Hessian is nearly "
            "singular or the path jumps between minima, so do not rely on their estimates or "
            "standard errors. The fitted curve is still meaningful: predictions extrapolate it "
            "point by point. Fix a parameter, or choose a simpler mean."
        )
    elif not fit.converged and fit.method == "likelihood":
        found.append(
            "The likelihood did not converge, so the estimates and their standard errors may be "
            "wrong. The data may say too little about the true covariates, or predict the response "
            "perfectly. Raise `maxiter`, simplify the model, or compare with the default `method`."
        )
    elif not fit.converged:
        found.append(
            "The solver did not converge, so the estimates may be wrong. Raise `maxiter`, or give "
            "`start_params`."
        )
    elif not source.continuous:
        found.append(
            "The path jumps between minima as noise is added, so its extrapolation is doubtful. "
            "Look at plot_path(), and try smaller `lambdas`."
        )
    if fit.lost:
        found.append(
            "The direct minimum would be lost if the error were slightly larger, so this estimate "
            "is unstable and tends to overshoot. method='auto' extrapolates instead."
            if fit.solution
            else "The direct route has no stable solution here: its minimum is lost before "
            "lambda = -1 or just beyond, as happens with large error or few rows. The estimate is "
            "extrapolated instead, and is approximate."
        )
    signal, spread = 1 - source.noise_fraction, np.sqrt(source.cov[-1, -1])
    if signal < _LEAST_SIGNAL * spread or (fit.solution is None and signal < _LEAST_RELIABILITY):
        found.append(
            f"The error accounts for most of the variance of {quoted(noisy)} given the other "
            f"covariates: the reliability left is {signal:.2g} (standard error {spread:.2g}). The "
            "correction is unstable and its intervals are unreliable; see sensitivity()."
        )
    if fit.solution is None and fit.noise_fraction > source.noise_fraction + _HIDDEN_NOISE:
        found.append(
            f"Given the other covariates the reliability of {quoted(noisy)} falls to "
            f"{1 - fit.noise_fraction:.2g}. In a model that is nonlinear in a noisy variable the "
            "extrapolation then removes only part of the bias: report the result as approximate."
        )
    if fit.solitary:
        found.append(
            f"The coefficients of {quoted(fit.solitary)} each rest on a single row, so their "
            "standard errors are far too small. Merge rare categories, or drop those rows."
        )
    if fit.quadrature_error > UNSETTLED and not fit.weak:
        found.append(
            f"Quadrature over {quoted(noisy)} has not settled: a finer rule moves the estimate by "
            f"{fit.quadrature_error:.2g} standard errors. The model may have a jump or a pole "
            "within reach of the error; smooth it"
            + ("." if fit.solution else ", or use smaller `lambdas`.")
        )
    if source.draws is not None and source.failed > _FAILED_SHARE * len(source.draws):
        found.append(
            f"{source.failed} of {source.failed + len(source.draws)} bootstrap resamples could not "
            "be fitted and are left out, so the intervals may be too narrow."
        )
    if source.clusters is not None and source.clusters < _FEW_CLUSTERS:
        found.append(
            f"`groups` has only {source.clusters} clusters, too few for reliable standard errors."
        )
    return found + fit.strains + _curve_doubts(fit, names)
