"""The summary's tables of the errors, and of any measurement model behind them."""

import numpy as np
import pandas as pd

from exmeasure._measurement.sample import SampleSummary
from exmeasure._measurement.validation.lines import Line
from exmeasure._measurement.validation.rates import Rates
from exmeasure._messages import quoted
from exmeasure._results.panels import Panel, number
from exmeasure._specification.specification import Specification


def _errors(sample: SampleSummary, reliability: pd.Series) -> Panel:
    variances = np.diag(sample.error_cov) + sample.berkson
    rows = [
        [name, source, number(np.sqrt(variance)), number(variance)]
        + ["-" if source == "berkson" else f"{share:.3f}"]
        for name, source, variance, share in zip(
            sample.noise.names, sample.noise.sources, variances, reliability, strict=True
        )
    ]
    return Panel(rows, ["", "error from", "error sd", "error var", "reliability"])


def _line(line: Line) -> Panel:
    rows = []
    for group, values, errors in zip(line.groups, line.values, line.errors, strict=True):
        terms = ["intercept", line.reference, *line.shifts, "noise variance"]
        rows += [
            [f"{group}: {term}" if group else term, number(value), number(error)]
            for term, value, error in zip(terms, values, errors, strict=True)
        ]
    title = f"Measurement model of {line.name}, from {line.counts.sum()} validated rows"
    return Panel(rows, ["", "coef", "std err"], title)


def _rates(rates: Rates) -> Panel:
    estimated, rows = rates.reference is not None, []
    for g, group in enumerate(rates.groups):
        for k, level in enumerate(rates.levels):
            cells = [f"{rate:.4f}" for rate in rates.values[g, :, k]]
            if estimated:
                cells = [
                    f"{c} ({e:.3f})" for c, e in zip(cells, rates.errors[g, :, k], strict=True)
                ]
                cells.append(str(rates.counts[g, k]))
            rows.append([f"{group}: true {level}" if group else f"true {level}", *cells])
    header = ["", *(f"recorded {level}" for level in rates.levels), *["rows"] * estimated]
    origin = f"from {rates.counts.sum()} validated rows" if estimated else "as stated"
    return Panel(rows, header, f"Misclassification of {rates.name}, {origin}")


def error_panels(spec: Specification, reliability: pd.Series) -> list[Panel]:
    model = spec.layout.measurement
    noisy = [_errors(spec.sample, reliability)] if spec.sample.noise.names else []
    return [*noisy, *map(_line, model.lines), *map(_rates, model.rates)]


def error_notes(spec: Specification) -> list[str]:
    sample, model, notes = spec.sample, spec.layout.measurement, []
    if assigned := sample.noise.known_by("berkson"):
        notes.append(
            f"The true {quoted(assigned)} scatters about its assigned value (Berkson error)."
        )
    if model.lines:
        notes.append(
            "Validated rows use the true value, and the others a calibrated one. The error "
            "variance is the mean over both."
        )
    elif sample.varies:
        notes.append("The error differs between rows; the table gives its mean variance.")
    if np.any(np.triu(sample.error_cov, 1)):
        notes.append("The errors are correlated; see error_cov.")
    if laplace := [sample.noise.names[m] for m in sample.noise.laplace]:
        notes.append(f"The error of {quoted(laplace)} has Laplace's distribution.")
    if sample.noise.estimated:
        notes.append("Standard errors allow for estimating the error variance.")
    if model.validated:
        notes.append("Standard errors allow for estimating the measurement model.")
    notes += [
        f"`{each.name}` enters as a number. For a term for each level, write C(mc(...))."
        for each in model.rates
        if len(each.levels) > 2 and each.name in spec.layout.names
    ]
    return notes
