"""An error in proportion to the true value: z = x (1 + cv u), with u of variance 1."""

from exmeasure._measurement.source import ErrorSource, Measurements
from exmeasure._measurement.stated import checked_size
from exmeasure._types import Array


class Proportional(ErrorSource):
    tag = "cv"
    keywords = ("cv",)
    advice = "`cv` is a fraction of the true value: for 10%, write cv=0.1."

    def variance(self, measured: Measurements) -> Array:
        square = checked_size(measured, "cv") ** 2
        if square.max() > 1:
            raise ValueError(f"`{measured.labels['cv']}` must be at most 1. {self.advice}")
        # The square of z overstates that of x by the factor 1 + cv**2.
        return measured.values[0] ** 2 * square / (1 + square)
