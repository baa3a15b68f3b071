"""How large a design may be. These checks come before its memory is taken."""

import os

from exmeasure._messages import NoSolutionError

#: A fit holds many square matrices of this width, at 3.2 GB each, and factorises several.
MOST_COLUMNS = 20_000
# No fit needs fewer of those square matrices at one time.
_SQUARES = 6


def machine_memory() -> float:
    """In bytes; infinite where the system does not say."""
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        size = 0
    return size if size > 0 else float("inf")


def check_size(columns: int, rows: int, in_memory: bool, advice: str) -> None:
    """Refuse a design of at least so many `columns` that cannot be fitted."""
    design = f"The design has at least {columns:,} columns"
    if columns > MOST_COLUMNS:
        raise ValueError(f"{design}, and the limit is {MOST_COLUMNS:,}. {advice}")
    if columns >= rows:
        raise NoSolutionError(
            f"{design} but only {rows:,} usable rows. A fit needs more rows than parameters. "
            + advice
        )
    needed, memory = 8 * columns * (rows * in_memory + _SQUARES * columns), machine_memory()
    if needed > memory:
        raise ValueError(
            f"{design} and {rows:,} rows, which need over {needed / 1e9:,.1f} GB of memory. This "
            f"machine has {memory / 1e9:,.1f} GB. {advice}"
        )
