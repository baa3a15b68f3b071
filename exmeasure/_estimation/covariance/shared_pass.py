"""The sandwich of a smooth path on many rows, from sums that are made while it is being solved.

Each row's influences are one linear map of a few terms: its scores, its part in the noise fraction
and in any estimated variances, and for a calibrated path its moments in the noisy directions. The
terms' outer products can be added up before the Hessians, and so that map, are known.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from exmeasure._estimation.covariance.sandwich import variance_slope
from exmeasure._estimation.covariance.totals import Sandwich, gram
from exmeasure._estimation.solving.calibration import Calibration
from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.noise_fraction import NoiseFraction
from exmeasure._objectives.base import Block, Objective, quadratic_form
from exmeasure._objectives.index_path import IndexPath, PathSums, RowScores
from exmeasure._types import Array

# Up to this leverage, a row's HC3 factor at lambda = 0 serves at every lambda. That moves a
# standard error by a fraction of the leverage.
_SMALL_LEVERAGE = 4e-3
# The moments grow as the square of the number of noisy columns, and pay only up to this many.
_MOST_NOISY_COLUMNS = 4


def can_share(objective: Objective, fraction: NoiseFraction, sandwich: Sandwich) -> bool:
    few = not fraction.several or len(objective.noise.basis) <= _MOST_NOISY_COLUMNS
    return few and sandwich.cov_type in ("HC0", "HC3") and not sandwich.clustered


@dataclass(frozen=True)
class RowTerms:
    """`naive_inverse` is the inverse Hessian at lambda = 0 if the covariance is HC3."""

    path: IndexPath
    fraction: NoiseFraction
    naive_inverse: Array | None

    @cached_property
    def _directions(self) -> Array:
        """Orthonormal rows that span the noisy directions, if the path is calibrated."""
        basis = self.path.objective.noise.basis
        return linalg.orth(basis.T).T if self.fraction.several else basis[:0]

    def _leverage(self, block: Block, rows: RowScores) -> tuple[Array, int]:
        """Each row's leverage at the first point, and how many rows may have much at any."""
        if self.naive_inverse is None:
            return np.zeros(1), 0
        path, single = self.path, block.z.astype(np.float32)
        reach = quadratic_form(self.naive_inverse.astype(np.float32), single)
        large = np.abs(rows.bends).max(axis=0) * reach > _SMALL_LEVERAGE
        # A row can also carry weight through an error that is far larger than the others'.
        last = path.lambdas.argmax()
        pulls = np.abs(rows.pulls[last]).sum(axis=0)
        large |= pulls > _SMALL_LEVERAGE * pulls.sum() * path.objective.sample.nobs / pulls.size
        return rows.bends[path.lambdas.argmin()] * reach, np.count_nonzero(large)

    def outer(self, block: Block, rows: RowScores) -> tuple[Array, int]:
        """The sum of the terms' outer products, and the number of rows with much leverage."""
        objective, scale = self.path.objective, self.path.objective.sample.nobs
        others = [
            self.fraction.influence(objective, block)[None],
            objective.sample.influence(block.table),
        ]
        for direction in self._directions:
            pull = objective.noise.spread(block.linear_loadings, objective.error(block), direction)
            others += [block.z * (block.w * (direction @ block.z)), block.w * pull[1]]
        (count, size), (leverage, large) = self.path.thetas.shape, self._leverage(block, rows)
        # Scaled by the number of rows, the terms are safe from underflow.
        terms = np.empty((count * size + sum(map(len, others)), block.w.size), np.float32)
        scores = terms[: count * size].reshape(count, size, -1)
        self.path.contrast_scores(block, rows, scale / (1 - leverage), scores)
        np.concatenate(others, out=terms[count * size :])
        terms[count * size :] *= scale
        return gram(terms).astype(float) / float(scale) ** 2, large

    def _moments_map(self, calibration: Calibration) -> Array:
        """From the moments among the terms to `Calibration.influence`."""
        basis, each = self.path.objective.noise.basis, []
        size = basis.shape[1]
        for lam, theta, phi in zip(
            calibration.lambdas, calibration.thetas, calibration.phis, strict=True
        ):
            parts = [
                np.hstack([d @ (theta - phi) * np.eye(size), d @ (lam * theta + phi) * basis.T])
                for d in self._directions
            ]
            each.append(calibration.undo @ np.hstack(parts))
        return np.vstack(each)

    def covariance(
        self, solved: GridSolutions, inverses: Sequence[Array], sums: PathSums, outer: Array
    ) -> Array:
        """What `joint_covariance` gives."""
        (count, size), calibration = self.path.thetas.shape, solved.calibration()
        stacked, estimated = count * size, len(sums.score_changes)
        moves = -linalg.block_diag(*inverses) @ np.kron(self.path.contrasts.T, np.eye(size))
        to_influence = np.zeros((stacked * (1 if calibration is None else 2) + 1, len(outer)))
        to_influence[:stacked, :stacked], to_influence[-1, stacked] = moves, 1.0
        if calibration is not None:
            carried = calibration.carried(moves.reshape(count, size, stacked))
            to_influence[stacked:-1, :stacked] = carried.reshape(stacked, stacked)
            to_influence[stacked:-1, stacked + 1 + estimated :] = self._moments_map(calibration)
        for m, changes in enumerate(zip(sums.score_changes, sums.error_changes, strict=True)):
            to_influence[:, stacked + 1 + m] = variance_slope(solved, inverses, *changes)
        return to_influence @ outer @ to_influence.T
