"""The extrapolated route: solve on a grid of added noise, and read a curve at lambda = -1."""

from dataclasses import replace

from exmeasure._estimation.covariance.sandwich import sandwich_path
from exmeasure._estimation.curves.estimate import extrapolate
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.routes.fitter import Fitter
from exmeasure._estimation.routes.identification import weak_parameters
from exmeasure._estimation.routes.refinement import UNSETTLED, choose_rule, refined
from exmeasure._estimation.routes.strain import strains
from exmeasure._estimation.solving.grid import solve_again

# If quadrature does not settle, the default grid is shortened, which keeps the noise from a pole.
_GRID_LENGTHS = (1.0, 0.5, 0.25)


def extrapolated(fitter: Fitter, lost: bool = False) -> Fit:
    """`lost` says that this stands in for a direct fit which had no solution."""
    problem, options, naive = fitter.problem, fitter.options, fitter.naive
    objective, traits = problem.objective, problem.objective.traits
    for length in _GRID_LENGTHS:
        grid = length * fitter.grid
        # The check on a curve needs one point more than the curve itself.
        extra = [(grid[0] + grid[1]) / 2] if grid.size < max(fitter.degree, 2) + 2 else []
        found = fitter.solve([*grid, *extra], grid.size)
        assert found is not None
        solved, path = found
        weak = weak_parameters(objective, naive, solved, problem.names) if traits.fragile else []
        degree = min(traits.fallback_degree, fitter.degree) if lost or weak else fitter.degree
        times, error = choose_rule(objective, solved, path, degree)
        if error < UNSETTLED or options.lambdas is not None:
            break
    if times and solved.converged:
        problem = problem.changed(lambda each: refined(each, times))
        solved = solve_again(problem.objective, fitter.solver, naive, solved)
        path = sandwich_path(problem.objective, solved, grid.size, options.sandwich)
    path, extrapolant = fitter.resampled(problem, path), options.extrapolant or "reliability"
    fit = replace(
        fitter.fit("extrapolate", extrapolate(path, extrapolant, degree, problem.names)),
        extrapolant=extrapolant,
        degree=degree,
        path=path,
        lost=lost,
        weak=weak,
        quadrature_error=error,
    )
    return replace(fit, strains=strains(problem.objective, fit, fitter.noise_fraction))
