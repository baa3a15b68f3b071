"""patsy's B-splines for a noisy variable, which added noise carries past the outer knots."""

from typing import Any

import numpy as np
from patsy.splines import BS

from exmeasure._types import Array

# The slope at an outer knot is taken over this share of the range.
_STEP = 1e-6


class OpenSpline(BS):
    """The same basis inside the outer knots, continued as straight lines outside."""

    low, high = np.inf, -np.inf

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        super().memorize_chunk(x, *args, **kwargs)
        given = dict(zip(("lower_bound", "upper_bound"), args[4:], strict=False)) | kwargs
        bounds = [
            given[end] for end in ("lower_bound", "upper_bound") if given.get(end) is not None
        ]
        self.low = min(self.low, np.min(x), *bounds)
        self.high = max(self.high, np.max(x), *bounds)

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        x, step = np.asarray(x, float), _STEP * (self.high - self.low)
        ends = [self.low, self.low + step, self.high - step, self.high]
        basis = super().transform(np.append(np.clip(x, self.low, self.high), ends), *args, **kwargs)
        below = np.outer(np.minimum(x - self.low, 0), basis[-3] - basis[-4])
        above = np.outer(np.maximum(x - self.high, 0), basis[-1] - basis[-2])
        return basis[:-4] + (below + above) / step
