"""The noisy variables of a model, and the list of ways in which their errors can be known."""

from dataclasses import dataclass

from exmeasure._measurement.replicates import Replicates
from exmeasure._measurement.source import ErrorSource, EstimatedSource
from exmeasure._measurement.stated import Reliability, Stated
from exmeasure._types import Array

#: Each kind of knowledge by its tag. Advice is taken from the last that a model uses.
SOURCES: dict[str, ErrorSource] = {
    source.tag: source for source in (Stated(), Reliability(), Replicates())
}


@dataclass(frozen=True)
class NoisyVariables:
    """Which variables are noisy, how their error is known, and where they enter the design.

    Attributes
    ----------
    names : the k noisy variables
    sources : for each, a key of `SOURCES`
    column, variable : (q,)
        The pairs of a design column and a noisy variable that it depends on. A nonlinear design
        lists each noisy column once, and `variable` is unused.
    degree : the design's degree as a polynomial in the noisy variables; infinite if it is none
    """

    names: list[str]
    sources: list[str]
    column: Array
    variable: Array
    degree: float = 1.0

    @property
    def estimated(self) -> list[int]:
        """The variables whose error has a scale that the data estimate."""
        return list(self.estimators)

    @property
    def estimators(self) -> dict[int, EstimatedSource]:
        listed = enumerate(SOURCES[tag] for tag in self.sources)
        return {m: source for m, source in listed if isinstance(source, EstimatedSource)}

    @property
    def advice(self) -> str:
        """What to try when the error is more than the variables can hold."""
        return [source.advice for tag, source in SOURCES.items() if tag in self.sources][-1]
