"""The routes, by the `method` that asks for each."""

from collections.abc import Callable

from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._estimation.routes.direct import attempt_direct, direct
from exmeasure._estimation.routes.extrapolated import extrapolated
from exmeasure._estimation.routes.fitter import Fitter
from exmeasure._estimation.routes.likelihood import likelihood
from exmeasure._estimation.solving.naive import Naive
from exmeasure._estimation.solving.progress import Progress
from exmeasure._rows.pieces import quietly


def _automatic(fitter: Fitter) -> Fit:
    if fitter.options.extrapolant is not None or not fitter.problem.objective.traits.direct:
        return extrapolated(fitter)
    return attempt_direct(fitter, accept_unstable=False) or extrapolated(fitter, lost=True)


ROUTES: dict[str, Callable[[Fitter], Fit]] = {
    "auto": _automatic,
    "direct": direct,
    "extrapolate": extrapolated,
    "likelihood": likelihood,
}


def fit_problem(
    problem: Problem, options: Options, progress: Progress, naive: Naive | None = None
) -> Fit:
    return quietly(lambda: ROUTES[options.method](Fitter(problem, options, progress, naive)))
