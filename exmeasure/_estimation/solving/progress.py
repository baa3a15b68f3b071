"""Progress reports, on standard error."""

import sys
import time

_BAR_WIDTH = 30


class Progress:
    """Prints only if `shown`."""

    def __init__(self, shown: bool = False) -> None:
        self.shown, self.began = shown, time.perf_counter()

    def say(self, message: str) -> None:
        if self.shown:
            print(f"[{time.perf_counter() - self.began:6.1f} s] {message}", file=sys.stderr)

    def bar(self, label: str, done: int, total: int) -> None:
        filled = _BAR_WIDTH * done // total
        if self.shown and (done == 1 or filled > _BAR_WIDTH * (done - 1) // total):
            line = f"\r{label} |{'#' * filled:<{_BAR_WIDTH}}| {done}/{total}"
            print(line, end="\n" if done == total else "", file=sys.stderr, flush=True)
