"""Summing a row's likelihood over the true levels of its misclassified columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from exmeasure._measurement.validation.model import MeasurementModel
from exmeasure._measurement.validation.rates import Rates
from exmeasure._measurement.validation.readings import Readings
from exmeasure._messages import quoted
from exmeasure._objectives.base import Block
from exmeasure._objectives.versions.chances import Multinomial, prevalence, recording
from exmeasure._objectives.versions.objective import VersionedObjective
from exmeasure._objectives.versions.weighting import Weighting
from exmeasure._rows.table import Table
from exmeasure._types import Array

# A penalty of this much on the squared logits, against the whole log likelihood, keeps a rate or a
# prevalence finite when the data put it at zero. It moves no other estimate perceptibly.
_RIDGE = 5e-5


class Summed(NamedTuple):
    """For n rows and V versions of each.

    Attributes
    ----------
    losses, scores : minus each row's log likelihood, and its gradient
    posterior : (V, n), the chance of each version
    complete : each version's gradient, were it known to be the true one
    chances : for each version, what each factor needs for its Hessian
    """

    losses: Array
    scores: Array
    posterior: Array
    complete: list[Array]
    chances: list[list[tuple[Array, Array]]]


@dataclass(frozen=True)
class Levels:
    """The chances of the true levels and of the recorded ones, at the logits `params`.

    Rates that the same rows validate are among the `factors`, and their columns are named in
    `joint`. Those of a separate study, or that a sensitivity analysis has changed, are plugged in.
    """

    weighting: Weighting
    factors: list[Multinomial]
    joint: list[str]
    params: Array
    nobs: int

    @classmethod
    def of(cls, objective: VersionedObjective) -> "Levels":
        weighting, found = objective.weighting, prevalence(objective)
        model, parts = weighting.measurement, [found] if found else []
        joint = [each.name for each in model.joint if weighting.strength == 1]
        versions = list(np.ndindex(*(len(each.levels) for each in model.rates)))
        for j, rates in enumerate(model.rates):
            if rates.name in joint:
                first = sum(start.size for _, start in parts)
                parts.append(recording(rates, [v[j] for v in versions], first))
        params = np.concatenate([np.zeros(0), *(start for _, start in parts)])
        return cls(weighting, [factor for factor, _ in parts], joint, params, objective.sample.nobs)

    def under(self, model: MeasurementModel) -> "Levels":
        return replace(self, weighting=replace(self.weighting, measurement=model))

    def fitted(self, theta: Array) -> MeasurementModel:
        """The measurement model with its `joint` rates as they are in `theta`, which ends in the
        logits."""
        logits, model = theta[theta.size - self.params.size :], self.weighting.measurement
        factors = dict(zip(reversed(self.joint), reversed(self.factors), strict=False))

        def estimated(rates: Rates) -> Rates:
            size = len(rates.levels)
            own = logits[factors[rates.name].place].reshape(size - 1, -1, size)
            chances = special.softmax(np.insert(own, 0, 0.0, axis=0), axis=0)
            return replace(rates, values=chances.transpose(1, 0, 2))

        return replace(model, rates=[estimated(r) if r.name in factors else r for r in model.rates])

    @property
    def ridge(self) -> float:
        """What multiplies the squared logits in each row's loss."""
        return _RIDGE / self.nobs

    def _known_chances(self, table: Table) -> Array:
        """(V, n): the plugged-in chance of what was recorded; zero against a reference."""
        chances = np.ones((1, len(table)))
        for rates in self.weighting.measurement.rates:
            readings = Readings.of(table.columns, rates.name)
            own = np.ones((len(rates.levels), 1))
            if rates.name not in self.joint:
                matrices = np.maximum(rates.powered(self.weighting.strength), 0.0)
                own = matrices[readings.group, readings.recorded.astype(np.intp)].T
            truth = readings.truth == np.arange(len(rates.levels))[:, None]
            own = np.where(readings.known, truth, own)
            chances = (chances[:, None] * own).reshape(-1, len(table))
        return chances

    def summed(self, block: Block, given: Sequence[tuple[Array, Array]]) -> Summed:
        """`given` has, for each version, minus the log likelihood of the rest and its gradient."""
        logs, complete, chances = np.log(self._known_chances(block.table)), [], []
        for v, (loss, score) in enumerate(given):
            terms = [factor.terms(block, v, self.params) for factor in self.factors]
            logs[v] -= loss + sum(term[0] for term in terms)
            complete.append(np.vstack([score, *(term[1] for term in terms)]))
            chances.append([term[2:] for term in terms])
        total = special.logsumexp(logs, axis=0)
        posterior = np.exp(logs - total)
        scores = np.einsum("vn,vpn->pn", posterior, complete)
        scores[len(scores) - self.params.size :] += 2 * self.ridge * self.params[:, None]
        losses = self.ridge * self.params @ self.params - total
        return Summed(losses, scores, posterior, complete, chances)

    def assumed(self) -> str:
        """Sentences for the summary."""
        covariates = [each.name for each in self.weighting.measurement.rates if not each.response]
        modelled = f", with a logit model for {quoted(covariates)} given the exact covariates"
        refitted = (
            " It estimates the rates afresh from all rows; the table has the validated rows'."
        )
        return (
            f"The likelihood sums over the true levels{modelled * bool(covariates)}."
            + refitted * bool(self.joint)
        )
