"""What only some objectives can do. Each of those inherits the class that describes it."""

from exmeasure._objectives.base import Block, Derivatives, Objective, Point
from exmeasure._types import Array


class Kinked(Objective):
    """A loss with a corner, which only noise smooths."""

    @property
    def below(self) -> float:
        """The share of the residuals that a fit leaves below the kink."""
        return 0.5

    def residuals(self, block: Block, theta: Array) -> Array:
        """Each row's distance from the kink."""
        raise NotImplementedError

    def least_spread(self, theta: Array) -> float:
        """The smallest variance that the error gives any row's index."""
        return 0.0

    def rounded(self, width: float) -> Objective | None:
        """The noiseless objective with its kink rounded, where that can be computed."""
        return None


class Refinable(Objective):
    """An integral that is taken by a rule whose accuracy is not known in advance."""

    def finer(self) -> "Refinable | None":
        """The same objective by a finer rule, if one is in reach."""
        raise NotImplementedError

    @property
    def nodes(self) -> int:
        """The size of the rule."""
        return 1


class EstimatingEquations(Objective):
    """Scores that are the gradient of a loss only at lambda = 0.

    Elsewhere their `value` means nothing, and their `hessian` is a Jacobian that is not symmetric.
    """

    def plain(self) -> Objective:
        """The smoothed loss that they improve on."""
        raise NotImplementedError


class Constrained(Objective):
    """Parameters with a boundary, such as variances, which need a search of their own."""

    def minimum(self, start: Point, maxiter: int) -> tuple[Point, Derivatives, bool]:
        """The minimum, the objective there with a Hessian fit for a sandwich, and convergence."""
        raise NotImplementedError


class Multimodal(Objective):
    """A loss that may have lower minima than the one nearest its start."""

    def other_starts(self) -> list[Array]:
        raise NotImplementedError


class Restarted(Objective):
    """A loss whose estimate is its lowest minimum at lambda = -1, and not the end of a branch."""

    def starts(self, naive: Array) -> list[Array]:
        raise NotImplementedError


def finer(objective: Objective) -> Refinable | None:
    return objective.finer() if isinstance(objective, Refinable) else None


class Leveraged(Objective):
    """Least squares, whose rows have a leverage that owes nothing to the fit."""

    def leverage(self, block: Block) -> Array:
        raise NotImplementedError


class ModelBased(Objective):
    """An objective whose error bars alone give a covariance, if the model is right."""

    def model_covariance(self, point: Point) -> Array:
        raise NotImplementedError
