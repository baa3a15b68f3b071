"""The shape and the spread of a continuous response about its mean."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from exmeasure._estimation.mixture.matrices import normalised
from exmeasure._estimation.mixture.responses.predictors import LinearPredictor
from exmeasure._objectives.base import Block, Objective
from exmeasure._types import Array, PerRow

_MOST_COMPONENTS = 4
# A linear spread is bent away from zero over this share of its mean.
_BEND = 0.2


@dataclass(frozen=True)
class Residuals:
    """A mixture of L normals with mean zero.

    Its parameters are L - 1 log odds, L - 1 differences of means, and L log standard deviations.
    """

    weights: Array
    means: Array
    sds: Array

    @classmethod
    def unpacked(cls, params: Array) -> "Residuals":
        count = params.size // 3
        weights = normalised(np.append(0.0, params[:count]))[1]
        means = np.append(0.0, params[count : 2 * count])
        return cls(weights, means - weights @ means, np.exp(params[2 * count :]))

    def packed(self) -> Array:
        odds = np.log(self.weights[1:] / self.weights[0])
        return np.concatenate([odds, self.means[1:] - self.means[0], np.log(self.sds)])

    def scores(self, shares: Array, by_mean: Array, by_log_sd: Array) -> Array:
        """From the components' (L, n) shares of each row, and the slopes that those weight."""
        weights, total = self.weights[:, None], by_mean.sum(axis=0)
        odds = shares - weights - weights * self.means[:, None] * total
        return np.vstack([odds[1:], (by_mean - weights * total)[1:], by_log_sd])

    def penalty(self) -> tuple[float, Array]:
        """It keeps each component from vanishing, and their widths near each other and above 0."""
        count, logs = self.weights.size, np.log(self.sds)
        apart = logs - logs.mean()
        value = apart @ apart / 2 - logs.mean() - np.log(count * self.weights).sum()
        odds = count * self.weights[1:] - 1
        return value, np.concatenate([odds, np.zeros(count - 1), apart - 1 / count])

    def splits(self) -> Iterator["Residuals"]:
        """A start with the broadest component cut into a narrow and a wide part, a little apart."""
        if self.weights.size < _MOST_COMPONENTS:
            j = int(np.argmax(self.weights * self.sds))
            sd = self.sds[j]
            yield Residuals(
                np.append(np.delete(self.weights, j), self.weights[j] * np.array([0.6, 0.4])),
                np.append(np.delete(self.means, j), self.means[j] + sd * np.array([-0.1, 0.15])),
                np.append(np.delete(self.sds, j), sd * np.array([0.7, 1.3])),
            )


@dataclass(frozen=True)
class Spread:
    """A factor on the residual that follows the true covariates, and is 1 at their means.

    Attributes
    ----------
    directions : (p, d) the combinations of the linear design that are not constant
    centre : that design's mean
    linear : whether the factor is linear in them, as it is where all quantiles are lines;
        otherwise its logarithm is
    """

    predictor: LinearPredictor
    directions: Array
    centre: Array
    linear: bool

    @classmethod
    def of(cls, objective: Objective, linear: bool) -> "Spread":
        centre = objective.rows.sum(lambda block: block.linear @ block.w)
        values, vectors = np.linalg.eigh(np.eye(centre.size) - np.outer(centre, centre))
        varying = values > 1e-8
        directions = vectors[:, varying] / np.sqrt(values[varying])
        return cls(LinearPredictor(objective.noise, offset=False), directions, centre, linear)

    def at(self, block: Block, params: Array, shifts: Array) -> tuple[Array, PerRow]:
        """The factor at each node, and the slope of its logarithm in the combination."""
        slopes = self.directions @ params
        level = self.predictor.at(block, slopes, shifts) - slopes @ self.centre
        if not self.linear:
            return np.exp(level), 1.0
        level += 1
        root = np.sqrt(level * level + _BEND**2)
        return (level + root) / 2, 1 / root

    def scores(self, block: Block, params: Array, shifts: Array, weights: Array) -> Array:
        found = self.predictor.scores(block, self.directions @ params, shifts, weights)
        return self.directions.T @ (found - np.outer(self.centre, weights.sum(axis=0)))
