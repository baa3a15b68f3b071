"""A loss averaged over each row's true covariates, given its observed ones and its response.

A working likelihood gives those as a few normals for each row. Under a normal, the average is the
loss's own kernel at lambda = 1, so each becomes a row of an ordinary index objective.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from exmeasure._estimation.mixture.objective import MixtureLikelihood, RowTerms, left_out
from exmeasure._estimation.mixture.predictors import LinearPredictor
from exmeasure._estimation.mixture.search import Position, Search
from exmeasure._estimation.solving.kinks import smoothing
from exmeasure._estimation.solving.newton import Solution, Solver
from exmeasure._objectives.base import Block, Derivatives, Objective, Point, Traits
from exmeasure._objectives.index import IndexObjective
from exmeasure._objectives.protocols import Kinked
from exmeasure._rows.pieces import Rows
from exmeasure._types import Array, PerRow

# The kink is smoothed by these shares of the Hessian's variance in turn. The last moves a quantile
# by under a thousandth of the residuals' spread.
_STAGES = (1.0, 1 / 9, 1 / 81, 1 / 400)


@dataclass(frozen=True)
class _PosteriorBlock(Block):
    """`cells` has a block for each normal, and `scores` are the working likelihood's."""

    cells: list[Block]
    scores: Array


@dataclass(frozen=True, kw_only=True)
class _CellLoss(IndexObjective):
    def error(self, block: Block) -> Array:
        return block.table.error


@dataclass(frozen=True, kw_only=True)
class ExpectedLoss(Objective):
    """The loss's score, less what an error in the working likelihood's estimate adds to it.

    Attributes
    ----------
    carried : (p, P) maps that likelihood's scores to this one's
    blur, wider : variances that smooth a kink, for the score and for the Hessian
    inflation : as in `Smoothing`
    """

    cell_loss: _CellLoss
    working: MixtureLikelihood
    carried: Array = field(default_factory=lambda: np.zeros((0, 0)))
    blur: float = 0.0
    wider: float = 0.0
    inflation: float = 1.0

    def posterior(self, block: Block, terms: RowTerms) -> _PosteriorBlock:
        predictor, cells = LinearPredictor(self.noise), []
        for normals in terms.posterior():
            for share, mean, cov in zip(*normals, strict=True):
                z, table = block.z + predictor.moved(block, mean), replace(block.table, error=cov)
                cells.append(replace(block, table=table, w=block.w * share, z=z))
        fields = block.table, block.w, block.z, block.linear, block.linear_loadings
        return _PosteriorBlock(*fields, cells, terms.scores)

    def under(self, working: MixtureLikelihood) -> "ExpectedLoss":
        rows: Rows[Block] = working.rows.map(
            lambda block: [self.posterior(block, working.terms(block))]
        )
        return replace(self, working=working, rows=rows, noise=working.noise)

    def rescaled(self, factors: Array | float) -> "ExpectedLoss":
        return self.under(self.working.rescaled(factors))

    def averaged(self, block: Block, theta: Array, blur: float) -> Derivatives:
        assert isinstance(block, _PosteriorBlock)
        each = [self.cell_loss.sums(cell, Point(theta, 1.0, blur)) for cell in block.cells]
        return Derivatives(*(np.sum(part, axis=0) for part in zip(*each, strict=True)))

    def _correction(self, block: Block) -> PerRow:
        assert isinstance(block, _PosteriorBlock)
        return self.carried @ block.scores if self.carried.size else np.zeros((1, 1))

    def sums(self, block: Block, point: Point) -> Derivatives:
        value, score, hessian = self.averaged(block, point.theta, self.blur)
        if self.wider > self.blur:
            hessian = self.averaged(block, point.theta, self.wider).hessian
        return Derivatives(value, score - np.sum(self._correction(block), axis=1), hessian)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        assert isinstance(block, _PosteriorBlock)
        at = Point(point.theta, 1.0, self.blur)
        own = np.sum([self.cell_loss.scores(cell, at) for cell in block.cells], axis=0)
        scores = own - self._correction(block)
        return scores if inverse is None else self.inflation * left_out(block, scores)

    def minimum(self, solver: Solver, theta: Array, window: float) -> Solution:
        """The minimum as the smoothing of a kink falls from `window`."""
        for stage in _STAGES if window else (0.0,):
            found = solver.one(replace(self, blur=stage * window), Point(theta, 1.0))
            theta = found.theta
        return found


def expected_loss(
    plain: IndexObjective, naive: Array, here: Position, search: Search, solver: Solver
) -> tuple[ExpectedLoss, bool]:
    """The objective, ready at its minimum, and success. `here` is near the working maximum."""
    window, inflation, coordinates = 0.0, 1.0, plain.coordinates
    if isinstance(plain, Kinked):
        kink = smoothing(plain, naive, coordinates.unit)
        window, inflation = kink.density, kink.inflation
        coordinates = replace(coordinates, unit=kink.unit)
    loss = ExpectedLoss(
        rows=plain.rows,
        sample=plain.sample,
        coordinates=coordinates,
        noise=plain.noise,
        traits=Traits(),
        cell_loss=_CellLoss(**vars(plain)),
        working=here.model,
    ).under(here.model)
    start = plain.coordinates.unit * here.model.params[: naive.size]
    theta = solver.one(replace(loss, blur=window), Point(start, 1.0)).theta

    def spread(block: Block) -> float:
        assert isinstance(block, _PosteriorBlock)
        at = Point(theta, 1.0)
        each = [cell.w * loss.cell_loss.smoothing(cell, at)[0] for cell in block.cells]
        return float((np.sum(each, axis=0) / block.w).min())

    wider = max(window - min(loss.rows.collect(spread)), _STAGES[-1] * window)

    def score(block: Block, terms: RowTerms) -> Array:
        cells, at = loss.posterior(block, terms).cells, Point(theta, 1.0, wider)
        return np.sum([loss.cell_loss.scores(cell, at).sum(axis=1) for cell in cells], axis=0)

    working, slopes, converged = search.finished(here, score)
    loss = loss.under(working)
    found = loss.minimum(solver, theta, window)
    ready = replace(
        loss,
        coordinates=replace(coordinates, start=found.theta),
        traits=Traits(quadratic=True),
        carried=np.linalg.solve(working.hessian, slopes.T).T,
        blur=_STAGES[-1] * window,
        wider=wider,
        inflation=inflation,
    )
    return ready, converged and found.converged
