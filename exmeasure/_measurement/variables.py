"""The noisy variables of a model, and the list of ways in which their errors can be known."""

from dataclasses import dataclass, field, replace

from exmeasure._measurement.berkson import Berkson
from exmeasure._measurement.proportional import Proportional
from exmeasure._measurement.replicates import Replicates
from exmeasure._measurement.source import ErrorSource, EstimatedSource
from exmeasure._measurement.stated import Ratio, Reliability, Stated
from exmeasure._measurement.validation.lines import Reference
from exmeasure._rows.table import NoisyDesign, Table
from exmeasure._types import Array

#: Each kind of knowledge by its tag. Advice is taken from the last that a model uses.
SOURCES: dict[str, ErrorSource] = {
    source.tag: source
    for source in (
        Berkson(),
        Stated(),
        Ratio(),
        Proportional(),
        Reliability(),
        Reference(),
        Replicates(),
    )
}

#: Stands for the response where `NoisyVariables` has a design column.
RESPONSE = -1


@dataclass(frozen=True)
class NoisyVariables:
    """Which variables are noisy, how their error is known, and where they enter the design.

    Attributes
    ----------
    names : the k noisy variables
    sources : for each, a key of `SOURCES`
    column, variable : (q,)
        The pairs of a design column and a noisy variable that it depends on. A nonlinear design
        lists each noisy column once, and `variable` is unused. The response's pairs come last.
    degree : the design's degree as a polynomial in the noisy variables; infinite if it is none
    response_only : the variables that no covariate uses
    laplace : the variables whose error has Laplace's distribution, and not the normal
    """

    names: list[str]
    sources: list[str]
    column: Array
    variable: Array
    degree: float = 1.0
    response_only: list[int] = field(default_factory=list)
    laplace: list[int] = field(default_factory=list)

    @property
    def design_columns(self) -> Array:
        """`column`, without the response's pairs."""
        return self.column[self.column != RESPONSE]

    @property
    def response_variables(self) -> Array:
        """The variable of each of the response's pairs."""
        return self.variable[self.column == RESPONSE]

    @property
    def covariates(self) -> list[int]:
        """The variables that the design uses."""
        return [m for m in range(len(self.names)) if m not in self.response_only]

    def moved(self, table: Table, noisy: Array, design: NoisyDesign | None) -> Table:
        """The table at other (k, n) values of the variables. A nonlinear design needs `design`."""
        exog, endog, change = table.exog.copy(), table.endog, noisy - table.noisy
        for j, m, loading in zip(self.column, self.variable, table.loadings, strict=True):
            if j == RESPONSE:
                endog = endog + loading * change[m]
            elif self.degree <= 1:
                exog[j] += loading * change[m]
        if self.degree > 1 and self.design_columns.size:
            assert design is not None
            exog[self.design_columns] = design(table, noisy[:, None])[:, 0]
        return replace(table, exog=exog, noisy=noisy).with_columns(endog=endog)

    def known_by(self, tag: str) -> list[str]:
        return [
            name for name, source in zip(self.names, self.sources, strict=True) if source == tag
        ]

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
