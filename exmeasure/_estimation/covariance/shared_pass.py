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
from exmeasure._estimation.solving.index_path import IndexPath, PathSums, RowScores
from exmeasure._estimation.solving.noise_fraction import NoiseFraction
from exmeasure._objectives.base import Block, Objective, quadratic_form
from exmeasure._types import Array

# Up to this leverage, a row's HC3 factor at lambda = 0 serves at every lambda. That moves a
# standard error by a fraction of the leverage.
_SMALL_LEVERAGE = 4e-3
# The moments grow as the square of the number of noisy columns, and pay only up to this many.
_MOST_NOISY_COLUMNS = 4


def can_share(objective: Objective, fraction: NoiseFraction, sandwich: Sandwich) -> bool:
    few = not fraction.several or len(objective.noise.basis) <= _MOST_NOISY_COLUMNS
    by_row = sandwich.cov_type in ("HC0", "HC3") and not sandwich.clustered
    return few and by_row and objective.nuisance is None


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

    def _jackknife(self, rows: RowScores) -> tuple[Array, int]:
        """Each row's HC3 factor at the first point, and how many may have much leverage at any."""
        if self.naive_inverse is None:
            return np.ones(1, np.float32), 0
        lambdas, nobs = self.path.lambdas, self.path.objective.sample.nobs
        reach = quadratic_form((self.naive_inverse / nobs).astype(np.float32), rows.z)
        large = np.abs(rows.bends).max(axis=0) * reach > _SMALL_LEVERAGE
        # A row can also carry weight through an error that is far larger than the others'.
        pulls = np.abs(rows.pulls[lambdas.argmax()]).sum(axis=0)
        large |= pulls > _SMALL_LEVERAGE * nobs * pulls.mean()
        return 1 / (1 - rows.bends[lambdas.argmin()] * reach), int(large.sum())

    def outer(self, block: Block, rows: RowScores) -> tuple[Array, int]:
        """The sum of the terms' outer products, and the number of rows with much leverage."""
        objective, nobs = self.path.objective, self.path.objective.sample.nobs
        others = [
            nobs * self.fraction.influence(objective, block)[None],
            nobs * objective.sample.influence(block.table),
        ]
        for direction in self._directions:
            w = nobs * block.w
            pull = objective.noise.spread(block.linear_loadings, objective.error(block), direction)
            others += [rows.z * (w * (direction @ block.z)).astype(np.float32), w * pull[1]]
        (count, size), (factor, large) = self.path.thetas.shape, self._jackknife(rows)
        used = count * size + sum(map(len, others))
        # BLAS is quickest at a multiple of eight rows.
        terms = np.empty((used + -used % 8, block.w.size), np.float32)
        self.path.contrast_scores(rows, factor, terms[: count * size].reshape(count, size, -1))
        np.concatenate(others, out=terms[count * size : used])
        terms[used:] = 0.0
        return gram(terms)[:used, :used].astype(float), large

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
        moves = -linalg.block_diag(*inverses) @ np.kron(self.path.from_contrasts, np.eye(size))
        to_influence = np.zeros((stacked * (1 if calibration is None else 2) + 1, len(outer)))
        to_influence[:stacked, :stacked], to_influence[-1, stacked] = moves, 1.0
        if calibration is not None:
            carried = calibration.carried(moves.reshape(count, size, stacked))
            to_influence[stacked:-1, :stacked] = carried.reshape(stacked, stacked)
            to_influence[stacked:-1, stacked + 1 + estimated :] = self._moments_map(calibration)
        for m, changes in enumerate(zip(sums.score_changes, sums.error_changes, strict=True)):
            to_influence[:, stacked + 1 + m] = variance_slope(solved, inverses, *changes)
        to_influence[:, stacked:] /= self.path.objective.sample.nobs
        return to_influence @ outer @ to_influence.T
