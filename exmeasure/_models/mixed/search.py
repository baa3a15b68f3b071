"""Newton's method for Psi, with beta and the residual variance at their best for each Psi.

The steps are taken in a triangular root of Psi, turned to its eigenvectors. So Psi never loses its
sign, and a variance of zero or a correlation of one is an ordinary minimum, reached as quickly.
"""

from dataclasses import dataclass

import numpy as np

from exmeasure._messages import NoSolutionError
from exmeasure._models.mixed.likelihood import Forms, MixedLikelihood, packed
from exmeasure._objectives.base import Derivatives
from exmeasure._types import Array

# Predicted falls in the criterion for each row. Below the first, a step needs no check by its
# value, which rounding could spoil. Below the second, it is the last.
_SAFE_FALL, _LAST_FALL = 1e-9, 1e-14
# A smaller eigenvalue of Psi is zero, and a search starts with none below the second.
ZERO, _LEAST_START = 1e-11, 1e-3
# Without a correction, the fit is exact once the residual variance is this share of the response's.
_EXACT = 1e-10
#: A correction may take the residual variance down to this share of the uncorrected one. The fit is
#: then all but that of a variance of zero, which compares rows only within their groups.
LEAST_SCALE = 1e-4


@dataclass(frozen=True)
class Minimum:
    """`forms` and `at` are those of `psi`, where `beta` and `v` are the best.

    `held` says that `v` would be lower, but for its bound.
    """

    beta: Array
    psi: Array
    v: float
    forms: Forms
    at: Derivatives
    held: bool

    @property
    def on_boundary(self) -> bool:
        return self.held or bool(np.linalg.eigvalsh(self.psi)[0] < ZERO)


def _profile(likelihood: MixedLikelihood, psi: Array, lam: float) -> Minimum | None:
    forms = likelihood.forms(psi, lam)
    if (best := likelihood.best(forms)) is None:
        return None
    beta, v = best[0], max(best[1], LEAST_SCALE if lam < 0 else _EXACT)
    return Minimum(beta, psi, v, forms, likelihood.derivatives(forms, beta, v), v > best[1])


def _step(here: Minimum) -> tuple[Array, Array, float]:
    """The root of Psi, a step in it, and the fall that it promises."""
    values, vectors = np.linalg.eigh(here.psi)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    own = np.arange(here.beta.size, here.at.score.size - 1)
    rest = np.setdiff1d(np.arange(here.at.score.size - here.held), own)
    score, full = here.at.score[own], here.at.hessian
    cross = full[np.ix_(rest, own)]
    hessian = full[np.ix_(own, own)] - cross.T @ np.linalg.solve(full[np.ix_(rest, rest)], cross)

    rows, columns = np.triu_indices(len(root))
    sizes = np.sqrt(1 + np.maximum(values, 0.0))
    moves = (vectors * sizes).T[rows][:, :, None] * np.eye(len(root))[columns][:, None]
    first, second = moves @ root.T, moves[:, None] @ moves.swapaxes(1, 2)
    slopes = packed(first + first.swapaxes(-1, -2))
    curvature, axes = np.linalg.eigh(
        slopes @ hessian @ slopes.T + packed(second + second.swapaxes(-1, -2)) @ score
    )
    slope, floor = slopes @ score @ axes, 1e-9 * np.abs(curvature).max() + 1e-300
    step = -slope / np.maximum(np.abs(curvature), floor)
    # A variance of zero is a stationary point even where it is a saddle, which must be left.
    saddle = curvature < -floor
    step = np.where(saddle, np.copysign(np.maximum(np.abs(step), 0.1), step), step)
    step /= max(1.0, np.linalg.norm(step) / 2)
    fall = -slope @ step - (curvature * step**2)[saddle].sum()
    return root, np.tensordot(axes @ step, moves, 1), float(fall)


def _no_residual(lam: float) -> NoSolutionError:
    if lam >= 0:
        return NoSolutionError(
            "The covariates and the random effects fit the response all but exactly within the "
            "`groups`. If it is constant in each, keep one row of each group and use ex_ols."
        )
    return NoSolutionError(
        "The error of the noisy variables is more than their variance within groups. Check that it "
        "is stated for one row, and that `sigma` is a standard deviation. If the true value hardly "
        "changes within a group, give all its rows their mean, with that mean's smaller error; or "
        "use ex_ols with fit(groups=...)."
    )


def minimise(
    likelihood: MixedLikelihood, psi: Array, lam: float, maxiter: int
) -> tuple[Minimum, bool]:
    """The minimum that is reached from `psi`, and whether the search converged."""
    values, vectors = np.linalg.eigh(psi)
    here = _profile(likelihood, vectors * np.maximum(values, _LEAST_START) @ vectors.T, lam)
    if here is None:
        raise _no_residual(lam)
    for _ in range(maxiter):
        root, step, fall = _step(here)
        fall /= max(likelihood.nobs, abs(here.at.value) * here.held)
        for share in 0.4 ** np.arange(30):
            moved = root + share * step
            there = _profile(likelihood, moved @ moved.T, lam)
            if there is not None and (fall < _SAFE_FALL or there.at.value < here.at.value):
                here = there
                break
        else:
            break
        if here.held and lam >= 0:
            break
        if fall < _LAST_FALL:
            return here, True
    if here.held:
        raise _no_residual(lam)
    return here, False
