"""The parts of a fit that every route shares."""

from exmeasure._estimation.covariance.bootstrap import bootstrapped
from exmeasure._estimation.covariance.sandwich import sandwich_path
from exmeasure._estimation.curves.estimate import Estimate
from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._estimation.routes.many_rows import solve_many_rows
from exmeasure._estimation.solving.grid import GridSolutions, solve_grid
from exmeasure._estimation.solving.naive import Naive, fit_naive
from exmeasure._estimation.solving.newton import Solver
from exmeasure._estimation.solving.noise_fraction import noise_fraction, path_fraction
from exmeasure._estimation.solving.progress import Progress


class Fitter:
    """A problem with its uncorrected fit, from which a route goes on."""

    def __init__(
        self, problem: Problem, options: Options, progress: Progress, naive: Naive | None = None
    ) -> None:
        self.problem, self.options, self.progress = problem, options, progress
        self.solver = Solver(options.maxiter, progress=progress)
        self.noise_fraction = noise_fraction(problem.objective)
        self.naive = naive or fit_naive(
            problem.objective, self.solver, options.start, problem.names
        )
        self.grid = options.grid(problem.objective)
        self.degree = min(problem.objective.traits.degree, self.grid.size - 1)

    def solve(self, lambdas: list[float], shown: int) -> tuple[GridSolutions, Path] | None:
        """The solutions with their sandwich covariance; None if a negative lambda has none."""
        objective, fraction = self.problem.objective, self.noise_fraction
        fraction = fraction if lambdas[0] < 0 else path_fraction(objective, fraction)
        task = objective, self.solver, self.naive, fraction, lambdas
        if (found := solve_many_rows(*task, shown, self.options.sandwich)) is not None:
            return found
        solved = solve_grid(*task)
        if solved is None:
            return None
        self.progress.say("Covariance pass")
        return solved, sandwich_path(objective, solved, shown, self.options.sandwich)

    def resampled(self, problem: Problem, path: Path) -> Path:
        """`path` with the bootstrap's covariance, if that was asked for."""
        if not self.options.n_boot:
            return path
        return bootstrapped(problem, self.naive, path, self.options, self.progress)

    def fit(self, method: str, estimate: Estimate) -> Fit:
        return Fit(
            method=method,
            naive=self.problem.objective.coordinates.coefficients(self.naive.theta),
            naive_converged=self.naive.converged,
            noise_fraction=self.noise_fraction.value,
            solitary=list(self.noise_fraction.solitary),
            estimate=estimate,
            extrapolant=None,
            degree=self.degree,
        )
