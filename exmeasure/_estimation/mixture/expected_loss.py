"""A loss averaged over each row's true covariates, given its observed ones and its response.

A working likelihood gives those as weighted nodes, so this is an ordinary fit to many weighted
rows. As the error falls to zero it becomes the uncorrected fit, whatever the working model.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from exmeasure._estimation.mixture.objective import LikelihoodTerms, MixtureLikelihood
from exmeasure._estimation.mixture.responses.predictors import IndexPredictor, finite
from exmeasure._estimation.mixture.search import Position, Search
from exmeasure._estimation.solving.kinks import smoothing
from exmeasure._estimation.solving.newton import Solver
from exmeasure._objectives.base import Block, Derivatives, Objective, Point, Traits, left_out
from exmeasure._objectives.protocols import Kinked
from exmeasure._objectives.row_loss import LossObjective
from exmeasure._types import Array
from exmeasure.losses._base import Loss

# For the estimate, a kink is smoothed by the first share of the variance that the Hessian needs.
# Without any error the rest follow, so as to reach the exact uncorrected fit.
_NARROWER = (2e-2, 1e-3, 5e-5, 2e-6)
# The searches stop this close, in the residuals' unit. The route takes one more step.
_ROUGH, _FINE = 1e-2, 1e-3


@dataclass(frozen=True, kw_only=True)
class ExpectedLoss(Objective):
    """The loss's score, less what an error in the working likelihood's estimate adds to it.

    Attributes
    ----------
    carried : (p, P) maps that likelihood's scores to this one's
    blur, window : variances that smooth a kink, for the score and for the Hessian
    inflation : as in `Smoothing`
    """

    loss: Loss
    index: IndexPredictor
    working: MixtureLikelihood
    carried: Array = field(default_factory=lambda: np.zeros((0, 0)))
    blur: float = 0.0
    window: float = 0.0
    inflation: float = 1.0

    def rescaled(self, factors: Array | float) -> "ExpectedLoss":
        working = self.working.rescaled(factors)
        return replace(self, working=working, noise=working.noise)

    def averaged(
        self, block: Block, terms: LikelihoodTerms, theta: Array
    ) -> tuple[float, Array, Callable[[], Array]]:
        """The value, the rows' scores, and a way to the Hessian."""
        shifts, weights = terms.posterior()
        y, weights = block.table.endog, weights * block.w
        index = finite(self.index.at(block, theta, shifts))
        kernel = self.loss.kernel(y, index, self.blur)
        scores = self.index.scores(block, theta, shifts, weights * kernel[1])
        if self.carried.size:
            scores -= self.carried @ terms.scores

        def hessian() -> Array:
            wide = self.loss.kernel(y, index, self.window) if self.window > self.blur else kernel
            return self.index.gram(block, shifts, weights * wide[2])

        return float((weights * kernel[0]).sum()), scores, hessian

    def sums(self, block: Block, point: Point) -> Derivatives:
        value, scores, hessian = self.averaged(block, self.working.terms(block), point.theta)
        return Derivatives(value, scores.sum(axis=1), hessian())

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        scores = self.averaged(block, self.working.terms(block), point.theta)[1]
        return scores if inverse is None else self.inflation * left_out(block, scores)


def expected_loss(
    plain: LossObjective, index: IndexPredictor, naive: Array, here: Position, solver: Solver
) -> tuple[ExpectedLoss, bool]:
    """The objective, ready at its minimum, and success. `here` is near the working maximum."""
    window, inflation, coordinates = 0.0, 1.0, plain.coordinates
    if isinstance(plain, Kinked):
        kink = smoothing(plain, naive, coordinates.unit)
        window, inflation = kink.density, kink.inflation
        coordinates = replace(coordinates, unit=kink.unit)
    loss = ExpectedLoss(
        rows=here.model.rows,
        sample=plain.sample,
        coordinates=coordinates,
        noise=plain.noise,
        traits=Traits(),
        loss=plain.loss,
        index=index,
        working=here.model,
        blur=window,
    )
    # The working mean has the right slopes unless the spread changes, and the naive fit its offset.
    start = plain.coordinates.unit * here.model.params[: naive.size] + naive - coordinates.start
    rough = replace(solver, tolerance=_ROUGH).one(loss, Point(start, 0.0))

    def score(block: Block, terms: LikelihoodTerms) -> Array:
        return loss.averaged(block, terms, rough.theta)[1].sum(axis=1)

    working, slopes, converged = Search(solver.maxiter, solver.progress).finished(here, score)
    found = rough
    for share in _NARROWER[: 1 if working.layout.uncertain.size else None]:
        narrow = replace(loss, working=working, blur=share * window)
        found = replace(solver, tolerance=_FINE * share / _NARROWER[0]).one(narrow, found.point)
    ready = replace(
        narrow,
        coordinates=replace(coordinates, start=found.theta),
        traits=Traits(quadratic=True),
        carried=np.linalg.solve(working.hessian, slopes.T).T,
        window=window,
        inflation=inflation,
    )
    return ready, converged and found.converged
