"""The direct route: solve the equations at lambda = -1."""

from dataclasses import replace

from exmeasure._estimation.curves.estimate import read_direct
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.routes.fitter import Fitter
from exmeasure._estimation.solving.branch import Tracer
from exmeasure._messages import NoSolutionError


def attempt_direct(fitter: Fitter, accept_unstable: bool) -> Fit | None:
    """None if the solution is lost on the way, or too soon after."""
    objective, found = fitter.problem.objective, fitter.solve([-1.0], 1)
    if found is None:
        return None
    end, margin = found[0].solutions[0].point, objective.traits.margin
    tracer = Tracer(objective, fitter.solver, fitter.noise_fraction.value)
    unstable = margin > 0 and tracer.trace(end, [-1 - margin]) is None
    if unstable and not accept_unstable:
        return None
    path = fitter.resampled(fitter.problem, found[1])
    return replace(fitter.fit("direct", read_direct(path)), solution=path, lost=unstable)


def direct(fitter: Fitter) -> Fit:
    if not fitter.problem.objective.traits.direct:
        raise ValueError(
            "This model has no direct route: its smoothed loss does not exist at lambda = -1. "
            "Use method='auto' or method='extrapolate'."
        )
    fit = attempt_direct(fitter, accept_unstable=True)
    if fit is None:
        raise NoSolutionError(
            "The direct route has no solution here: the minimum that starts at the uncorrected "
            "fit is lost before lambda reaches -1, as happens with large error or few rows. "
            "Use method='auto' or method='extrapolate'."
            if fitter.naive.converged
            else "The uncorrected fit did not converge. Raise `maxiter` or give `start_params`."
        )
    return fit
