"""The mixture's likelihood, summed also over the true levels of misclassified columns.

The true covariates' mean then follows the true levels, as it does any exact covariate.
"""

from dataclasses import dataclass, replace

import numpy as np

from exmeasure._estimation.mixture.objective import LikelihoodTerms, MixtureLikelihood
from exmeasure._objectives.base import Block
from exmeasure._objectives.versions.levels import Levels
from exmeasure._types import Array


@dataclass(frozen=True, kw_only=True)
class LevelledLikelihood(MixtureLikelihood):
    """The logits of `levels` are the last of the parameters."""

    levels: Levels

    @property
    def params(self) -> Array:
        return np.append(super().params, self.levels.params)

    def at(self, params: Array) -> MixtureLikelihood:
        own, logits = np.split(params, [params.size - self.levels.params.size])
        return MixtureLikelihood.at(replace(self, levels=replace(self.levels, params=logits)), own)

    def terms(self, block: Block) -> LikelihoodTerms:
        once = replace(block, w=np.ones(block.w.size))
        tables = self.levels.weighting.levels(block.table)
        each = [MixtureLikelihood.terms(self, self.layout.with_table(once, t)) for t in tables]
        found = self.levels.summed(block, [(terms.values, terms.scores) for terms in each])
        return each[0]._replace(values=block.w * found.losses, scores=block.w * found.scores)
