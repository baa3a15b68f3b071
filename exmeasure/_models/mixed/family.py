"""The mixed family: what is measured once for a group, and how the parameters are reported."""

from dataclasses import dataclass, field, replace

import numpy as np

from exmeasure._measurement.copies import crosses
from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import quoted
from exmeasure._models.mixed.group_sums import MEMBER
from exmeasure._models.mixed.results import MixedResults
from exmeasure._models.mixed.working import mixed_objective
from exmeasure._objectives.base import Objective
from exmeasure._objectives.within import varying
from exmeasure._rows.table import Table, as_covariances
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array


def _check_shared_error(table: Table, names: list[str], shared: list[int], first: Array) -> None:
    error, codes = as_covariances(table.error), table.columns[MEMBER]
    for m in shared:
        subject = f"`{names[m]}` is constant within the `groups`, so it is one measurement for each"
        if any(varying(row, codes).any() for row in error[m, shared]):
            raise ValueError(f"{subject}, but its error differs within them. Give a group one.")
        if np.delete(error[m], shared, axis=0).any():
            raise ValueError(
                f"{subject}, and its error cannot be correlated with that of a variable that is "
                "measured in each row. Set that covariance to zero."
            )


def _partly_shared(names: list[str]) -> str:
    return (
        f"The values of {quoted(names)} repeat within the `groups`, but are not constant in all, "
        "so each row is taken to have an error of its own. That is badly wrong if they are copies "
        "of one measurement: make the value the same in all of a group's rows, or keep only the "
        "rows in which it was measured."
    )


@dataclass(frozen=True)
class MixedFamily(ModelFamily):
    """A linear model with random effects for the groups of one factor.

    Attributes
    ----------
    random : the names of the random effects
    sizes : the number of groups, and the fewest and most rows in one
    shared : the noisy variables that are measured once for a group, by number and name
    effects : the predicted effects and their covariances, kept when the rows are removed
    """

    tag = "mixed"
    stored = ("random", "reml", "sizes", "shared", "effects")
    results_class = MixedResults
    independent_rows = False

    random: list[str]
    reml: bool = True
    sizes: tuple[int, ...] = ()
    shared: dict[int, str] = field(default_factory=dict)
    effects: tuple[Array, Array] | None = None

    @property
    def features(self) -> frozenset[Feature]:
        return frozenset({Feature.RESPONSE_ERROR, Feature.PROPORTIONAL, Feature.LAPLACE})

    @property
    def advice(self) -> dict[Feature, str]:
        return {
            Feature.BERKSON: "Such error leaves the fixed effects unbiased, and adds to the "
            "variances: leave me() out there."
        }

    @property
    def settings(self) -> tuple[str, ...]:
        return ("reml",)

    def needs_normal_error(self, layout: Layout) -> bool:
        return False

    def many_groups_advice(self, layout: Layout) -> str | None:
        return "Make them the `groups`, or pass them to ex_ols as `absorb`."

    def clusters(self, table: Table) -> Array | None:
        return table.columns.get(MEMBER)

    def grouped(
        self, layout: Layout, table: Table, sample: SampleSummary
    ) -> tuple["MixedFamily", list[str]]:
        """This family with what the groups show, and any warning that they call for."""
        codes, names = table.columns[MEMBER], layout.noise.names
        _, first, sizes = np.unique(codes, return_index=True, return_counts=True)
        if sizes.size < 2:
            raise ValueError("`groups` has a single value. A random effect needs several groups.")
        if varying(table.weights, codes).any():
            raise ValueError(
                "The `weights` of a mixed model are those of whole groups, but these differ "
                "within the `groups`. Give a group's rows one weight, or use ex_ols with `absorb`."
            )
        covariates = layout.noise.covariates if sizes.max() > 1 else []
        shared = {m: names[m] for m in covariates if not varying(table.noisy[m], codes).any()}
        _check_shared_error(table, names, list(shared), first)
        family = replace(
            self, sizes=(sizes.size, int(sizes.min()), int(sizes.max())), shared=shared
        )
        partly = [
            names[m]
            for m in covariates
            if m not in shared and names[m] in sample.copied and not crosses(table.noisy[m], codes)
        ]
        return family, [_partly_shared(partly)] if partly else []

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        table = data.table(self.title)
        return mixed_objective(
            table, sample, layout.names, self.random, list(self.shared), bool(self.reml)
        )

    def param_names(self, layout: Layout) -> list[str]:
        return layout.names + [
            f"{a} Var" if i == j else f"{b} x {a} Cov"
            for i, a in enumerate(self.random)
            for j, b in enumerate(self.random[: i + 1])
        ]

    def coef_names(self, layout: Layout) -> list[str]:
        return [*self.param_names(layout), "scale"]

    @property
    def _covariances(self) -> slice:
        r = len(self.random)
        return slice(-1 - r * (r + 1) // 2, -1)

    def report(self, coefs: Array, estimate: Array) -> Array:
        """As in statsmodels, the covariances are reported as multiples of the scale."""
        params = np.array(coefs)
        params[..., self._covariances] /= params[..., -1:]
        return params[..., :-1]

    def report_slopes(self, coefs: Array) -> Array:
        slopes, own = np.eye(coefs.size), self._covariances
        slopes[own] /= coefs[-1]
        slopes[own, -1] = -coefs[own] / coefs[-1] ** 2
        return slopes[:-1]

    def linear(self, layout: Layout, table: Table, coefs: Array) -> tuple[Array, Array]:
        p = len(table.exog)
        return coefs[:p] @ table.exog, np.pad(table.exog, ((0, coefs.size - p), (0, 0)))

    def facts(self) -> list[tuple[str, str]]:
        count, fewest, most = self.sizes
        return [
            ("Likelihood", "REML" if self.reml else "ML"),
            ("Group Size", str(most) if fewest == most else f"{fewest} to {most}"),
            ("No. Groups", str(count)),
        ]

    def notes(self) -> list[str]:
        return [
            f"`{name}` is constant within every group, so it is taken as one measurement for the "
            "group, with one error that its rows share."
            for name in self.shared.values()
        ]
