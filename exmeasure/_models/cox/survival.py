"""The corrected cumulative hazard, and the variance of its logarithm.

It is Breslow's estimator with exp(eta - s / 2) in the sums over risk sets (Kong and Gu 1999,
Statistica Sinica 9, 953-969). Under the conditional score each sum has the failing row moved, as
the score does, which makes every step unbiased however few rows are at risk.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from exmeasure._estimation.covariance.nuisance import (
    add_up_with_nuisance,
    nuisance_slopes,
    solution_slopes,
)
from exmeasure._estimation.covariance.totals import Sandwich
from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.newton import Solution, inverse
from exmeasure._estimation.solving.noise_fraction import noise_fraction
from exmeasure._models.cox.strata import FEWEST_CLUSTERS, stratum_numbers
from exmeasure._objectives.base import VARIANCE_STEP, Block, Objective, Point, nudged
from exmeasure._objectives.choices import ChoiceObjective, Risk
from exmeasure._objectives.within import group_means
from exmeasure._rows.pieces import LocalRows
from exmeasure._types import Array

# The influences of at most about this many (time, row) pairs are held at once.
_MOST_ENTRIES, _MOST_TIMES = 2_000_000, 50


class StratumHazard(NamedTuple):
    """A stratum's event times, the log cumulative hazard after each, and its longest follow-up."""

    times: Array
    log_hazard: Array
    end: float

    def at(self, times: Array) -> Array:
        return np.append(-np.inf, self.log_hazard)[np.searchsorted(self.times, times, "right")]


class _Steps(NamedTuple):
    """For each event, its step in the hazard and that step's derivatives."""

    size: Array
    slope: Array  # in theta
    own: Array  # in the logarithm of the failing row's weight
    by_risk: Array  # in the total risk, with its sign changed


def _steps(objective: ChoiceObjective, block: Block, at: Risk) -> _Steps:
    divisor, divisor_slope = objective.divisors(block, at)
    weight = at.observed / divisor
    size = at.shared(weight) / at.total
    slope = -size * at.mean - at.sets.tied_means(weight * divisor_slope) / at.total
    own = weight / divisor * at.shared(1 / at.total)
    return _Steps(size, slope, own, at.shared(weight / divisor) / at.total**2)


class Hazard:
    """The hazard of a fit's rows at covariates of zero."""

    def __init__(self, objective: ChoiceObjective, coefs: Array) -> None:
        assert isinstance(objective.rows, LocalRows)
        (self.block,) = objective.rows.pieces
        self.objective, self.point = objective, Point(objective.coordinates.theta(coefs), -1.0)
        self.at = objective.risk(self.block, self.point)
        self.steps = _steps(objective, self.block, self.at)
        table, events = self.block.table, self.at.sets.events
        self.strata = stratum_numbers(table)
        self.event_times, self.event_strata = table.endog[events], self.strata[events]
        # The objective measures each stratum's covariates from their mean.
        self.centres = group_means(table.exog, self.strata, table.weights)
        self.log_factors = -self.at.top - coefs @ self.centres

    def by_stratum(self) -> list[StratumHazard]:
        ends = pd.Series(self.block.table.endog).groupby(self.strata).max().to_numpy()
        steps = pd.Series(self.steps.size).groupby([self.event_strata, self.event_times]).sum()
        strata, times = (steps.index.get_level_values(j).to_numpy() for j in (0, 1))
        logs = np.log(steps.groupby(level=0).cumsum().to_numpy()) + self.log_factors[strata]
        cuts = np.searchsorted(strata, np.arange(1, ends.size))
        return list(map(StratumHazard, np.split(times, cuts), np.split(logs, cuts), ends))


class HazardVariance:
    """Adds up the rows' influences on the hazard and the coefficients, as the fit did."""

    def __init__(self, hazard: Hazard, cov: Array, sandwich: Sandwich) -> None:
        self.hazard, self.cov, self.sandwich = hazard, cov, sandwich
        objective, block, point = hazard.objective, hazard.block, hazard.point
        (at,) = objective.evaluate([point])
        self.solution, solve = (
            Solution(point, at.value, at.hessian, True),
            inverse(objective, at.hessian),
        )
        self.on_scales = objective.sample.influence(block.table)
        self.on_theta = objective.influences(block, point, solve, sandwich.jackknife)
        self.by_scales = np.zeros((len(self.on_scales), hazard.steps.size.size))
        for j, m in enumerate(objective.sample.noise.estimated):
            for moved, sign in zip(nudged(objective, m), (1, -1), strict=True):
                width = sign * 2 * VARIANCE_STEP
                self.by_scales[j] += _steps(moved, block, moved.risk(block, point)).size / width
                shift = solve @ moved.evaluate([point])[0].score / width
                self.on_theta -= np.outer(shift, self.on_scales[j])

    @cached_property
    def _by_nuisance(self) -> tuple[Array, Array]:
        """How the coefficients, and each step at fixed ones, move with a measurement model."""
        hazard, objective = self.hazard, self.hazard.objective
        coefs = objective.coordinates.coefficients(hazard.point.theta)

        def steps(other: Objective) -> Array:
            assert isinstance(other, ChoiceObjective)
            moved = Hazard(other, coefs)
            factors = np.exp(moved.log_factors - hazard.log_factors)
            return moved.steps.size * factors[hazard.event_strata]

        solved = GridSolutions([self.solution], noise_fraction(objective), True)
        thetas = solution_slopes(objective, solved)[:-1]
        return objective.coordinates.basis @ thetas, nuisance_slopes(objective, steps)

    def _sandwich(self, stratum: int) -> Sandwich:
        """The influences of a stratum's rows sum to nothing, so it must span several clusters."""
        if self.sandwich.clustered:
            groups = self.hazard.block.table.columns["groups"]
            if np.unique(groups[self.hazard.strata == stratum]).size < FEWEST_CLUSTERS:
                return Sandwich()
        return self.sandwich

    def _at_times(self, stratum: int, times: Array, exog: Array) -> Array:
        hazard, size = self.hazard, len(exog)
        at, steps, coordinates = hazard.at, hazard.steps, hazard.objective.coordinates
        past = (hazard.event_times <= times[:, None]) & (hazard.event_strata == stratum)
        past = past / np.maximum(past @ steps.size, 1e-300)[:, None]
        own = past @ self.by_scales.T @ self.on_scales - at.risk * at.sets.exposure(
            past * steps.by_risk
        )
        own[:, at.sets.events] += past * steps.own
        stacked = np.vstack([coordinates.basis @ self.on_theta, own])

        def carry() -> Array:
            return np.vstack([self._by_nuisance[0], past @ self._by_nuisance[1]])

        sandwich = self._sandwich(stratum)
        joint = add_up_with_nuisance(hazard.objective, lambda _: stacked, sandwich, size, carry)[0]
        alone, cross = np.diag(joint)[size:, None], joint[size:, :size]
        slopes = (past @ steps.slope.T @ coordinates.inverse)[:, :, None]
        slopes = slopes + exog - hazard.centres[:, [stratum]]
        # An extrapolated or bootstrapped fit has a covariance of its own. It keeps that, and takes
        # only the correlation from the sandwich.
        plain, fitted = (
            ((c @ slopes) * slopes).sum(axis=1) for c in (joint[:size, :size], self.cov)
        )
        ratio = np.sqrt(np.abs(fitted) / np.maximum(plain, 1e-300))
        return alone + 2 * ratio * np.einsum("tp,tpn->tn", cross, slopes) + fitted

    def of_log(self, stratum: int, times: Array, exog: Array) -> Array:
        """The (times, rows) variances of the log cumulative hazard, for (p, rows) `exog`."""
        chunk = int(np.clip(_MOST_ENTRIES // self.hazard.strata.size, 1, _MOST_TIMES))
        parts = np.split(times, np.arange(chunk, times.size, chunk))
        return np.vstack([self._at_times(stratum, part, exog) for part in parts])
