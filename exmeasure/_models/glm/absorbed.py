"""What Poisson and logistic regression within the groups of one factor share."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._models.glm.groups import group_codes
from exmeasure._models.index import IndexFamily
from exmeasure._models.model import ExtrapolationModel, formula_model
from exmeasure._objectives.within import shared_errors
from exmeasure._rows.table import Table
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array
from exmeasure.formula._design.build import Request
from exmeasure.formula._read.roles import Role, absorbed_factors


@dataclass(frozen=True)
class GroupedFamily(IndexFamily):
    """A model that is conditional on each group's total response.

    Attributes
    ----------
    groups, idle : how many groups there are, and how many of them say nothing of the slopes
    """

    stored: ClassVar[tuple[str, ...]] = ("loss", "small_sample", "groups", "idle")
    has_intercept = False
    independent_rows = False
    jackknifes_groups = True
    idle_reason: ClassVar[str]

    small_sample: bool = True
    groups: int = 0
    idle: int = 0

    @property
    def features(self) -> frozenset[Feature]:
        return frozenset()

    @property
    def advice(self) -> dict[Feature, str]:
        linear = (
            "State the error on the scale that enters the model, as in me(np.log(z), sigma=...)."
        )
        return super().advice | {
            Feature.NONLINEAR_TERMS: f"{linear} Or leave `absorb` out.",
            Feature.LIKELIHOOD: "With `absorb`, leave `method` out.",
        }

    @property
    def settings(self) -> tuple[str, ...]:
        return ("small_sample",)

    def many_groups_advice(self, layout: Layout) -> str | None:
        return "Absorb the factor that has the smallest groups; `absorb` takes only one here."

    def clusters(self, table: Table) -> Array:
        return group_codes(table)

    def useful(self, table: Table) -> Array:
        """For each group, whether it says anything of the slopes."""
        raise NotImplementedError

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> ModelFamily:
        table = data.table("`absorb`")
        if not sample.endog_varies:
            raise NoSolutionError(f"The response `{layout.endog_name}` is constant.")
        useful = self.useful(table)
        if useful.any() and (shared := shared_errors(table, group_codes(table), sample)):
            raise NoSolutionError(
                f"`{shared[0]}` does not vary within the groups of "
                f"{quoted(layout.role_names['absorb'])}, so `absorb` takes all of it, and a "
                "group's rows share its error. Leave `absorb` out, and pass the factor as "
                "fit(groups=...)."
            )
        return replace(self, groups=useful.size, idle=int((~useful).sum()))

    def facts(self) -> list[tuple[str, str]]:
        return [("Absorbed Effects", str(self.groups))]

    def notes(self) -> list[str]:
        on = "small_sample is on: the estimate solves the conditional score."
        off = "small_sample is off, which over-corrects unless the groups are large."
        idle = f"{self.idle} groups say nothing of the slopes: they have {self.idle_reason}."
        return [on if self.small_sample else off] + [idle] * bool(self.idle)


def absorbed_model(
    family: ModelFamily, request: Request, absorb: Any, offset: Any, exposure: Any
) -> ExtrapolationModel:
    factors = absorbed_factors(absorb, request.data)
    if len(factors) != 1:
        raise ValueError(
            f"`absorb` takes one factor in the {family.title} model, not {len(factors)}. Absorb "
            "the one with the most levels, and write the others in the formula, as in C(year)."
        )
    family.check_exposure(exposure)
    role = Role(factors, several=True, labels=True, predictive=True)
    return formula_model(family, request, absorb=role, offset=offset, exposure=exposure)
