"""Least squares with a linear mean."""

from dataclasses import dataclass

from exmeasure._models.index import IndexFamily


@dataclass(frozen=True)
class LinearFamily(IndexFamily):
    tag = "linear"
