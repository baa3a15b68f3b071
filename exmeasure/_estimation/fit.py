"""What a fit found."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from exmeasure._estimation.curves.estimate import Estimate, extrapolate
from exmeasure._estimation.curves.path import Path
from exmeasure._types import Array


@dataclass(frozen=True)
class Fit:
    """What a fit found, in the model's coefficients.

    Attributes
    ----------
    method : the route that gave the estimate
    noise_fraction : the largest share of the design's variance that is noise
    solitary : the columns whose coefficient rests on a single row
    solution : the estimate itself, unless it is extrapolated
    path : the grid's solutions; a fit with a `solution` has none until they are asked for
    degree : that of the reliability extrapolant
    lost : whether the direct minimum folds before lambda = -1, or too soon after
    weak : the coefficients that are barely identified
    quadrature_error : how far a finer rule would move the estimate, in standard errors
    strains : warnings that the data are of a kind that defeats extrapolation
    assumed, required, statistics : those of the `Likelihood`, if that was the route
    """

    method: str
    naive: Array
    naive_converged: bool
    noise_fraction: float
    solitary: list[str]
    estimate: Estimate
    extrapolant: Any
    degree: int
    solution: Path | None = None
    path: Path | None = None
    lost: bool = False
    weak: list[str] = field(default_factory=list)
    quadrature_error: float = 0.0
    strains: list[str] = field(default_factory=list)
    assumed: str = ""
    required: str = ""
    statistics: dict[str, float] = field(default_factory=dict)

    @property
    def source(self) -> Path:
        """The solutions behind the estimate."""
        source = self.solution or self.path
        assert source is not None
        return source

    @property
    def converged(self) -> bool:
        return self.naive_converged and self.source.converged

    def extrapolated(self, extrapolant: Any, names: Sequence[str]) -> "Fit":
        if self.required:
            raise ValueError(
                f"Only the likelihood route allows for {self.required} in this model, so an "
                "extrapolated estimate would be wrong."
            )
        assert self.path is not None
        estimate = extrapolate(self.path, extrapolant, self.degree, names)
        return replace(
            self,
            estimate=estimate,
            extrapolant=extrapolant,
            method="extrapolate",
            solution=None,
            lost=self.lost and not self.solution,
            assumed="",
            statistics={},
        )
