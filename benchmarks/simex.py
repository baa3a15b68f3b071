"""Classical SIMEX, as a fair rival: on arrays, each refit started from the last, no variance."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm

LAMBDAS, REFITS = (0.5, 1.0, 1.5, 2.0), 100
Refit = Callable[[np.ndarray, np.ndarray, Any], np.ndarray]


def least_squares(y: np.ndarray, x: np.ndarray, start: Any) -> np.ndarray:
    return np.linalg.solve(x.T @ x, x.T @ y)


def discrete(model: Any) -> Refit:
    return lambda y, x, start: (
        model(y, x, hasconst=True, check_rank=False).fit(start, disp=False).params
    )


def glm(family: Any) -> Refit:
    return lambda y, x, start: sm.GLM(y, x, family, hasconst=True).fit(start).params


def median(y: np.ndarray, x: np.ndarray, start: Any) -> np.ndarray:
    """Reweighted least squares at statsmodels' tolerances, since its QuantReg takes no start."""
    params = least_squares(y, x, None) if start is None else start
    for _ in range(1000):
        weighted = x.T / np.maximum(np.abs(y - x @ params), 1e-6)
        last, params = params, np.linalg.solve(weighted @ x, weighted @ y)
        if np.abs(params - last).max() < 1e-6:
            break
    return params


def simex(
    refit: Refit, y: np.ndarray, x: np.ndarray, column: int, sigma: float, refits: int = REFITS
) -> np.ndarray:
    """The estimate by the quadratic extrapolant."""
    rng, noisy = np.random.default_rng(0), x.copy(order="F")
    params = refit(y, x, None)
    path = [params]
    for lam in LAMBDAS:
        fits = []
        for _ in range(refits):
            noisy[:, column] = x[:, column] + sigma * np.sqrt(lam) * rng.normal(size=y.size)
            params = refit(y, noisy, params)
            fits.append(params)
        path.append(np.mean(fits, axis=0))
    return np.polyfit(np.array([0, *LAMBDAS]) + 1, path, 2)[-1]


def seconds(
    refit: Refit, y: np.ndarray, x: np.ndarray, column: int, sigma: float, budget: float
) -> tuple[float, bool]:
    """The time for all refits, and whether it was scaled up from as many as fit the budget."""

    def timed(refits: int) -> float:
        began = time.process_time()
        simex(refit, y, x, column, sigma, refits)
        return (
            (time.process_time() - began)
            * (len(LAMBDAS) * REFITS + 1)
            / (len(LAMBDAS) * refits + 1)
        )

    estimate = timed(1)
    refits = min(int(REFITS * budget / estimate), REFITS)
    return (timed(refits) if refits > 1 else estimate), refits < REFITS
