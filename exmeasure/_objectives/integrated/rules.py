"""Quadrature rules for a standard normal vector."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from exmeasure._types import Array

#: No rule has more nodes than this.
MOST_NODES = 5000
# Nodes with less weight than this cannot change a sum.
_NEGLIGIBLE_WEIGHT = 1e-17
# Gauss-Hermite points for each variable, coarse to fine. With more variables, sparse grids.
_TENSOR_LADDERS = {1: (5, 8, 12, 20, 32, 48, 72), 2: (5, 8, 12, 18, 26), 3: (4, 6, 8, 11)}
_SPARSE_LEVELS = (3, 4, 5, 6)

Rule = tuple[Array, Array]


def _gauss(points: int) -> Rule:
    nodes, weights = special.roots_hermitenorm(points)
    return nodes, weights / weights.sum()


def _matched(level: int, lam: float) -> Rule:
    """Fixed nodes whose weights match the moments of N(0, lam), for negative lam too."""
    nodes = np.arange(1.0 - level, level)
    moments = [
        0 if j % 2 else math.prod(range(1, j, 2)) * lam ** (j // 2) for j in range(nodes.size)
    ]
    return nodes, np.linalg.solve(np.vander(nodes, increasing=True).T, moments)


def _combine(count: int, terms: list[tuple[int, dict[int, Rule]]]) -> Rule:
    """A sum of multiples of product rules; a variable that a term leaves out stays at zero."""
    merged: defaultdict[tuple, float] = defaultdict(float)
    for multiple, rules in terms:
        for choice in itertools.product(*(zip(*rule, strict=True) for rule in rules.values())):
            node = tuple((m, x) for m, (x, _) in zip(rules, choice, strict=True) if abs(x) > 1e-12)
            merged[node] += multiple * math.prod(weight for _, weight in choice)
    kept = {node: weight for node, weight in merged.items() if abs(weight) > _NEGLIGIBLE_WEIGHT}
    nodes = np.zeros((count, len(kept)))
    for j, node in enumerate(kept):
        for m, x in node:
            nodes[m, j] = x
    return nodes, np.array(list(kept.values()))


def _sparse(count: int, level: int, line: Callable[[int], Rule]) -> Rule | None:
    """Smolyak's grid, exact to total degree 2 level - 1, unless it is too large."""
    if math.comb(count + level - 1, level - 1) > MOST_NODES:
        return None
    terms = [
        (
            (-1) ** (level - 1 - extra) * math.comb(count - 1, level - 1 - extra),
            {m: line(more + 1) for m, more in Counter(raised).items()},
        )
        for extra in range(max(level - count, 0), level)
        for raised in itertools.combinations_with_replacement(range(count), extra)
    ]
    rule = _combine(count, terms)
    return rule if rule[1].size <= MOST_NODES else None


@lru_cache(maxsize=32)
def normal_rule(count: int, rung: int) -> Rule | None:
    """(count, m) nodes and m weights at one rung of a ladder of ever finer rules, or None."""
    ladder = _TENSOR_LADDERS.get(count, _SPARSE_LEVELS)
    if rung >= len(ladder):
        return None
    if count in _TENSOR_LADDERS:
        return _combine(count, [(1, dict.fromkeys(range(count), _gauss(ladder[rung])))])
    return _sparse(count, ladder[rung], _gauss)


@lru_cache(maxsize=32)
def polynomial_rule(count: int, degree: int, lam: float) -> Rule | None:
    """A rule for N(0, lam I) that is exact to an even degree, or None if it is too large."""
    return _sparse(count, degree // 2 + 1, lambda level: _matched(level, lam))
