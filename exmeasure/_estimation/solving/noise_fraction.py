"""The share of the design's variance that is noise, in the direction where it is largest.

Write rho for it. The reliability there is 1 - rho, and (1 - rho) / (1 + rho lambda) once noise is
added, so a linear model's path has its pole at lambda = -1 / rho.
"""

from dataclasses import dataclass, replace

import numpy as np

from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Block, Objective
from exmeasure._types import Array

# Closer to 1 than this, the variance that is left is rounding error.
_ALL_NOISE = 1 - 1e-9
# A row with more leverage than this is fitted all but exactly, so its residual says nothing.
_SOLITARY = 0.98


@dataclass(frozen=True)
class NoiseFraction:
    """rho and its direction.

    Attributes
    ----------
    error : the mean error of the orthonormal design
    several : whether the design is linear and noisy in more than one direction
    solitary : the columns whose coefficient rests on a single row
    """

    value: float
    direction: Array
    error: Array
    several: bool = False
    solitary: tuple[str, ...] = ()

    def influence(self, objective: Objective, block: Block) -> Array:
        # The response's error is no part of the design's.
        noise = replace(objective.noise, fixed=0.0).spread(
            block.linear_loadings, objective.error(block), self.direction
        )
        return block.w * (noise[0] - self.value * (self.direction @ block.linear) ** 2)


def _too_much_error(objective: Objective, mean_error: Array, fraction: float) -> NoSolutionError:
    basis, names = objective.noise.to_columns, objective.noise.names
    # Row j of the basis has squared length 1 / var(column j given the others).
    room = 1 / (basis * basis).sum(axis=1)
    dual = np.linalg.pinv(basis) if basis.shape[0] != basis.shape[1] else np.linalg.inv(basis)
    error = ((mean_error @ dual) * dual).sum(axis=0)
    worst = int(np.argmax(error / room))
    noise = objective.sample.noise
    advice = objective.noise.within or noise.advice
    given = "within groups" if objective.noise.within else "given the other covariates"
    if error[worst] >= _ALL_NOISE * room[worst]:
        return NoSolutionError(
            f"The error variance of `{names[worst]}` ({error[worst]:.4g}) is more than its "
            f"variance {given} ({room[worst]:.4g}). {advice}"
        )
    noisy = quoted([noise.names[m] for m in noise.covariates])
    return NoSolutionError(
        f"A combination of {noisy} has an error variance of {fraction:.4g} for each "
        f"1 of its variance given the other covariates, which is more than it can hold. {advice}"
    )


def _moments(objective: Objective, block: Block) -> tuple[Array, Array]:
    """The block's mean error, and the largest part of each column's variance that one row owns."""
    z = block.linear
    alone = block.w * np.einsum("jn,jn->n", z, z) > _SOLITARY
    basis = objective.noise.to_columns / np.linalg.norm(objective.noise.to_columns, axis=1)[:, None]
    owned = ((basis @ z[:, alone]) ** 2 * block.w[alone]).max(axis=1, initial=0.0)
    return objective.block_error(block), 1.0 * (owned > 0.5)


def noise_fraction(objective: Objective) -> NoiseFraction:
    mean_error, owned = objective.rows.sum(lambda block: _moments(objective, block))
    values, vectors = np.linalg.eigh(mean_error)
    if values[-1] >= _ALL_NOISE:
        raise _too_much_error(objective, mean_error, values[-1])
    several = (
        objective.noise.linear and values.size > 1 and values[-2] > 1e-9 * max(values[-1], 1e-9)
    )
    solitary = tuple(name for name, one in zip(objective.noise.names, owned, strict=True) if one)
    return NoiseFraction(
        max(float(values[-1]), 0.0), vectors[:, -1], mean_error, bool(several), solitary
    )


def path_fraction(objective: Objective, fraction: NoiseFraction) -> NoiseFraction:
    """The share that sets the pole of the default extrapolant.

    A pole that is too near makes the curve diverge, while one that is too far only leaves some
    bias. Nonlinear terms need not fade at the rate of a variable's reliability given the other
    covariates, so for them the pole is the farthest: that of the most reliable variable on its own.
    """
    sample = objective.sample
    noisy = np.flatnonzero(np.diag(sample.error_cov) * objective.noise.factors)
    noisy = np.intersect1d(noisy, sample.noise.covariates).astype(np.intp)
    if objective.noise.linear or not noisy.size:
        return fraction
    m = noisy[
        np.argmin((np.diag(sample.error_cov) * objective.noise.factors / sample.variances)[noisy])
    ]
    along = objective.rows.sum(lambda b: b.linear @ (b.w * (b.table.noisy[m] - sample.means[m])))
    along /= np.linalg.norm(along)
    return replace(fraction, value=float(along @ fraction.error @ along), direction=along)
