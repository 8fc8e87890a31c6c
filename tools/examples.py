"""Run the examples of the README and the manual, and store their outputs in the pages.

    python -m tools.examples [PAGE ...]

Under each `python` block go what it prints, its last line's value, its warnings and its figures.
"""

import ast
import contextlib
import io
import os
import re
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

import bayesdecomp as bd
from tools import storing

ROOT = Path(__file__).resolve().parents[1]
README, FIGURES = ROOT / "README.md", ROOT / "docs" / "figures"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.M | re.S)
OUTPUT = re.compile(r"\n<!-- output (\w+) -->\n.*?<!-- end -->\n", re.S)
PANDAS = ("display.width", 120, "display.max_columns", 20, "display.precision", 3, "display.max_colwidth", 60)


@dataclass
class Output:
    text: str
    figures: list[Figure]


def stamp(text: str) -> str:
    return storing.stamp(BLOCK.findall(text))


def run(page: Path) -> tuple[list[Output], dict[str, str]]:
    """Each block's output, and the numbers that the page quotes. Files are written to the working folder."""
    text, variables = page.read_text("utf-8"), {"__name__": "__main__"}
    with pd.option_context(*PANDAS):
        # Padded, so that a traceback gives the page's own line numbers.
        padded = ("\n" * text.count("\n", 0, block.start(1)) + block[1] for block in BLOCK.finditer(text))
        outputs = [_run_block(code, page, variables) for code in padded]
    return outputs, storing.evaluated(storing.fields(text), variables)


def _run_block(code: str, page: Path, variables: dict[str, object]) -> Output:
    module = ast.parse(code)
    last = (
        module.body.pop().value if isinstance(module.body[-1], ast.Expr) else ast.Constant(None, lineno=1, col_offset=0)
    )
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", bd.AnalysisWarning)
            exec(compile(module, page, "exec"), variables)
            value = eval(compile(ast.Expression(last), page, "eval"), variables)
            if not isinstance(value, Figure | Path | None):
                print(repr(value))
        figures = [plt.figure(number) for number in plt.get_fignums()]
    finally:
        plt.close("all")
    text = printed.getvalue()
    notes = dict.fromkeys(str(warning.message) for warning in caught if warning.category is bd.AnalysisWarning)
    return Output(text + "".join(f"AnalysisWarning: {note}\n" for note in notes if note not in text), figures)


def store(page: Path, outputs: list[Output], values: dict[str, str]) -> list[str]:
    """Rewrite the page and its figures. Returns the quoted numbers that have changed."""
    text, name = OUTPUT.sub("", page.read_text("utf-8")), page.stem.lower()
    for old in FIGURES.glob(f"{name}-[0-9].png"):
        old.unlink()
    remaining, count = iter(outputs), 0

    def with_output(block: re.Match[str]) -> str:
        nonlocal count
        output, parts = next(remaining), []
        if output.text.strip() and page != README:  # whose first screen has room for the picture alone
            parts.append(f"```text\n{storing.tidied(output.text)}\n```\n")
        for figure in output.figures:
            count += 1
            figure.savefig(png := io.BytesIO(), format="png", dpi=storing.DOTS_AN_INCH)
            (path := FIGURES / f"{name}-{count}.png").write_bytes(storing.small(png.getvalue()))
            title = re.sub(r"[\s\[\]]+", " ", figure.get_suptitle()) or "The example's figure"
            parts.append(f"![{title}]({Path(os.path.relpath(path, page.parent)).as_posix()})\n")
        return block[0] + "\n".join([f"\n<!-- output {stamp(text)} -->", *parts, "<!-- end -->\n"]) * bool(parts)

    written, changes = storing.requoted(BLOCK.sub(with_output, text), values)
    page.write_text(written, "utf-8")
    return changes


def main(names: list[str]) -> None:
    plt.switch_backend("Agg")
    known = {page.stem: page for page in PAGES if BLOCK.search(page.read_text("utf-8"))}
    if unknown := [name for name in names if Path(name).stem not in known]:
        sys.exit(f"No page with examples is named {', '.join(unknown)}. There are: {', '.join(known)}.")
    for page in [known[Path(name).stem] for name in names] or known.values():
        start = time.monotonic()
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            changes = store(page, *run(page))
        print(f"{page.name}: {time.monotonic() - start:.0f} s", *changes, sep="\n  ", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
