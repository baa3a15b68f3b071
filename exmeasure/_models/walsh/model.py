"""The Walsh family, and `ex_walsh`."""

from dataclasses import dataclass
from typing import Any

from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import strict_keywords
from exmeasure._models.model import ExtrapolationModel, formula_model
from exmeasure._models.walsh.objective import walsh_objective
from exmeasure._objectives.base import Objective
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure.formula._design.build import Request


@dataclass(frozen=True)
class WalshFamily(ModelFamily):
    tag = "walsh"

    @property
    def advice(self) -> dict[Feature, str]:
        instead = "Leave me() out, which is right if that error is independent and symmetric."
        return {Feature.RESPONSE_ERROR: instead}

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        return walsh_objective(data.table(self.title), sample, layout.names)


@strict_keywords
def ex_walsh(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Walsh-average regression, for heavy-tailed residuals, corrected for measurement error.

    `formula`, `data`, `subset`, `error_cov`, `validation`, `weights`, `missing` and `eval_env` are
    as in `ex_ols`.
    """
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights, validation)
    return formula_model(WalshFamily("Walsh"), request)
