"""Berkson error: the truth scatters about an assigned value.

That adds nothing to the recorded variable, so its classical error is zero. The variance of the
scatter goes in the column "berkson".
"""

import numpy as np

from exmeasure._measurement.source import Measurements
from exmeasure._measurement.stated import Stated
from exmeasure._types import Array


class Berkson(Stated):
    tag = "berkson"
    keywords = ()
    flag = "berkson"

    def variance(self, measured: Measurements) -> Array:
        return np.zeros(1)

    def columns(self, measured: Measurements) -> dict[str, Array]:
        return {"berkson": Stated().variance(measured)}
