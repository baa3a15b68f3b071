"""Run the manual's examples: ``python docs/refresh.py`` checks them, and ``--write`` renews them.

A page's ``python`` blocks run in order, in one namespace. What a block prints stands in the
``text`` block after it. A block that draws a figure is followed by an image, which is written to
that path. A warning is an error unless the page shows it. Text between ``<!-- name -->`` and ``<!--
end -->`` is written from the code, by the function of that name in ``generated.py``.
"""

import argparse
import contextlib
import io
import math
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import generated
import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL,
)
GENERATED = re.compile(r"(<!-- (?!end)(\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


def run(code: str, names: dict[str, Any]) -> str:
    """What the code prints, after any warnings."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        exec(code, names)
    shown = [textwrap.fill(f"{w.category.__name__}: {w.message}", 96) for w in caught]
    return "".join(f"{line.rstrip()}\n" for line in shown + printed.getvalue().splitlines())


def refreshed(page: Path, figures: Path) -> str:
    names: dict[str, Any] = {}

    def example(found: re.Match[str]) -> str:
        output = run(found["code"], names)
        if bool(plt.get_fignums()) != bool(found["path"]):
            sys.exit(f"{page.name}: a figure and its image must go together:\n{found['code']}")
        if found["path"]:
            (figures / found["path"]).parent.mkdir(exist_ok=True)
            plt.gcf().savefig(figures / found["path"], dpi=100)
            plt.close("all")
        shown = f"\n```text\n{output}```\n" if output else ""
        return f"```python\n{found['code']}```\n{shown}{found['image'] or ''}"

    text = EXAMPLE.sub(example, page.read_text(encoding="utf-8"))
    return GENERATED.sub(lambda m: f"{m[1]}{getattr(generated, m[2])()}\n{m[3]}", text)


def alike(old: str, new: str) -> bool:
    """The same but for spacing, and for last digits that differ between machines."""
    words = [NUMBER.sub("#", text).split() for text in (old, new)]
    numbers = zip(*(map(float, NUMBER.findall(text)) for text in (old, new)), strict=False)
    return words[0] == words[1] and all(
        math.isclose(a, b, rel_tol=2e-3, abs_tol=1.1e-3) for a, b in numbers
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=sorted(DOCS.rglob("*.md")))
    parser.add_argument("--write", action="store_true", help="replace outputs and figures")
    args = parser.parse_args()
    plt.switch_backend("Agg")
    with tempfile.TemporaryDirectory() as scratch:
        for page in args.pages:
            text = refreshed(page, DOCS if args.write else Path(scratch))
            if args.write:
                page.write_text(text, encoding="utf-8")
            elif not alike(page.read_text(encoding="utf-8"), text):
                sys.exit(f"{page.name} is out of date. Run: python docs/refresh.py --write")
            print(f"{page.name}: its examples ran")


if __name__ == "__main__":
    main()
