"""The joint covariance of a grid's solutions and its noise fraction, from the rows' influences."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from exmeasure._estimation.covariance.nuisance import add_up_with_nuisance, solution_slopes
from exmeasure._estimation.covariance.totals import Influences, Sandwich, gram
from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.newton import inverse
from exmeasure._messages import NoSolutionError
from exmeasure._objectives.base import LEAST_SLACK, VARIANCE_STEP, Block, Objective, Point, nudged
from exmeasure._objectives.protocols import Leveraged, ModelBased
from exmeasure._types import Array


def variance_slope(
    solved: GridSolutions, inverses: Sequence[Array], score_changes: Array, error_change: Array
) -> Array:
    """How the stacked estimates move with the logarithm of an estimated error variance.

    The changes are those in each point's score and in the mean error, between `nudged` objectives.
    """
    calibration, v = solved.calibration(), solved.noise_fraction.direction
    moves = -np.array([solve @ each for solve, each in zip(inverses, score_changes, strict=True)])
    if calibration is not None:
        carried = calibration.carried(moves[..., None])[..., 0]
        moves = np.vstack([moves, carried + calibration.by_error(error_change)])
    return np.append(moves, v @ error_change @ v) / (2 * VARIANCE_STEP)


def _variance_slopes(objective: Objective, solved: GridSolutions, inverses: list[Array]) -> Array:
    points, slopes = [solution.point for solution in solved.solutions], []
    for m in objective.sample.noise.estimated:
        up, down = nudged(objective, m)
        each = zip(up.evaluate(points), down.evaluate(points), strict=True)
        changes = np.array([above.score - below.score for above, below in each])
        slopes.append(
            variance_slope(solved, inverses, changes, up.mean_error() - down.mean_error())
        )
    return np.transpose(slopes)


def path_influences(objective: Objective, solved: GridSolutions, sandwich: Sandwich) -> Influences:
    """Each row's influence on the thetas, any calibrated ones, and rho."""
    solutions, calibration = [*solved.solutions, *(solved.anchor or ())], solved.calibration()
    inverses = [inverse(objective, solution.hessian) for solution in solutions]
    count, size = len(solved.solutions), solutions[0].theta.size
    slopes = _variance_slopes(objective, solved, inverses[:count])
    inflation = solved.inflation if sandwich.jackknife else 1.0

    def influences(block: Block) -> Array:
        def of(j: int) -> Array:
            point, solve = solutions[j].point, inverses[j]
            found = objective.influences(block, point, solve, sandwich.jackknife)
            if sandwich.cov_type == "HC2" and isinstance(objective, Leveraged):
                return found / np.sqrt(np.maximum(1 - objective.leverage(block), LEAST_SLACK))
            return found if inflation == 1 else inflation * found

        out = np.empty((count * size * (1 if calibration is None else 2) + 1, block.w.size))
        by_lambda = out[:-1].reshape(-1, size, block.w.size)
        for j in range(count):
            by_lambda[j] = of(j)
        if solved.anchor is not None:
            by_lambda[:count] += of(count) - of(count + 1)
        if calibration is not None:
            by_lambda[count:] = calibration.carried(by_lambda[:count])
            by_lambda[count:] += calibration.influence(objective, block)
        out[-1] = solved.noise_fraction.influence(objective, block)
        if slopes.size:
            out += slopes @ objective.sample.influence(block.table)
        return out

    return influences


def joint_covariance(
    objective: Objective, solved: GridSolutions, sandwich: Sandwich
) -> tuple[Array, int | None]:
    """The covariance of the thetas, any calibrated ones, and rho; and the number of clusters."""
    solutions, size = solved.solutions, solved.solutions[0].theta.size
    influences = path_influences(objective, solved, sandwich)
    cov, clusters = add_up_with_nuisance(
        objective, influences, sandwich, size, lambda: solution_slopes(objective, solved)
    )
    if sandwich.cov_type == "nonrobust":
        assert isinstance(objective, ModelBased)
        cov[:size], cov[:, :size] = 0.0, 0.0
        cov[:size, :size] = objective.model_covariance(solutions[0].point)
    return cov, clusters


def moment_matrices(objective: Objective, points: list[Point]) -> tuple[Array, Array]:
    """Omega0 and Omega1 in the model's coefficients: the stacked scores' mean outer product, and
    the block diagonal of mean Hessians."""
    back = objective.coordinates.inverse
    outer = objective.rows.sum(
        lambda block: gram(np.vstack([back.T @ objective.scores(block, p) for p in points]))
    )
    hessians = [back.T @ at.hessian @ back for at in objective.evaluate(points)]
    return objective.sample.nobs * outer, linalg.block_diag(*hessians)


def sandwich_path(
    objective: Objective, solved: GridSolutions, shown: int, sandwich: Sandwich
) -> Path:
    if not all(np.isfinite(solution.hessian).all() for solution in solved.solutions):
        raise NoSolutionError(
            "The loss is not finite once noise is added. Check the stated error, and look for "
            "extreme values; or use smaller `lambdas`."
        )
    return path_with(objective, solved, shown, *joint_covariance(objective, solved, sandwich))


def path_with(
    objective: Objective, solved: GridSolutions, shown: int, cov: Array, clusters: int | None
) -> Path:
    """The path in the model's coefficients, given its `joint_covariance`."""
    if not np.isfinite(cov).all():
        raise NoSolutionError(
            "The loss is flat, or overflows, where the search ended. Give `start_params` near a "
            "robust fit, or rescale the response."
        )
    coordinates, points = objective.coordinates, [solution.point for solution in solved.solutions]
    calibration = solved.calibration()
    outward = linalg.block_diag(*[coordinates.basis] * len(points) * (2 if calibration else 1), 1.0)
    path = Path(
        lambdas=solved.lambdas,
        shown=shown,
        coefs=coordinates.coefficients(solved.thetas),
        noise_fraction=solved.noise_fraction.value,
        cov=outward @ cov @ outward.T,
        minima=coordinates.coefficients(np.array([point.theta for point in points])),
        blur=points[0].blur,
        converged=solved.converged,
        continuous=solved.continuous,
        clusters=clusters,
        pinned=solved.pinned,
    )
    if calibration is None:
        return path
    shares, parts = calibration.abscissa()
    phis = coordinates.coefficients(calibration.phis)
    shrink = coordinates.basis @ calibration.error @ coordinates.inverse
    return replace(path, calibrated=phis, shrink=shrink, shares=shares, parts=parts)
