"""Run the notebooks from top to bottom, and store their outputs in them.

    python -m case_studies.run [NAME ...] [--quick]

Real surveys are downloaded unless they are in the folder BAYESDECOMP_DATA. A quick run stores nothing and downloads
nothing: without that folder it skips the notebooks that need it.
"""

import argparse
import base64
import importlib.util
import json
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from tools import storing

FOLDER = Path(__file__).resolve().parent
KERNEL = "bayesdecomp"
QUICK_AT_ONCE = 2
COMPILER = re.compile("Compiling for first use|Loop fusion failed")
# The library's warnings would name the kernel's temporary files.
SETUP = f"""
import warnings as _warnings
_warnings.formatwarning = lambda message, category, *_: f"{{category.__name__}}: {{message}}\\n"
%matplotlib inline
%config InlineBackend.rc = {{"figure.dpi": {storing.DOTS_AN_INCH}}}
"""
QUOTING = """
import json as _json, tools.storing as _storing
print(_json.dumps(_storing.evaluated({fields!r}, globals())))
"""


def stamp(notebook: nbformat.NotebookNode) -> str:
    return storing.stamp(cell.source for cell in notebook.cells if cell.cell_type == "code")


def execute(path: Path, quick: bool, timeout: int) -> tuple[str, str]:
    """The outcome, which is "ok", "skipped" or "FAILED", and what there is to say about it."""
    start = time.monotonic()
    try:
        notebook = nbformat.read(path, as_version=4)
        needs = notebook.metadata.setdefault("bayesdecomp", {})
        if (extra := needs.get("needs_package")) and not importlib.util.find_spec(extra):
            return "skipped", f"it needs the package {extra}"
        if quick and needs.get("needs_data") and "BAYESDECOMP_DATA" not in os.environ:
            return "skipped", "it needs real surveys; set BAYESDECOMP_DATA to their folder"
        notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP))
        prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
        notebook.cells.append(nbformat.v4.new_code_cell(QUOTING.format(fields=storing.fields(prose))))
        client = NotebookClient(
            notebook, kernel_name=KERNEL, timeout=timeout, record_timing=False, coalesce_streams=True
        )
        # In a folder of its own, so that files it saves do not land in the repository.
        with tempfile.TemporaryDirectory() as scratch:
            client.execute(cwd=scratch)
        _, *notebook.cells, quoting = notebook.cells
        values = json.loads(next(output.text for output in quoting.outputs if output.get("name") == "stdout"))
        changes = [] if quick else store(notebook, values, path)
    except Exception as error:
        return "FAILED", str(error) or repr(error)
    return "ok", "\n  ".join([f"{time.monotonic() - start:.0f} s", *changes])


def worth_keeping(outputs: list[nbformat.NotebookNode]) -> list[nbformat.NotebookNode]:
    """Without progress bars, repeated warnings, or words from the compiler, which depend on its cache."""
    for output in outputs:
        if output.get("name") == "stderr":
            lines = dict.fromkeys(output.text.splitlines(keepends=True))
            output.text = "".join(line for line in lines if not COMPILER.search(line))
    return [output for output in outputs if output.get("data") != {"text/plain": ""} and output.get("text") != ""]


def store(notebook: nbformat.NotebookNode, values: dict[str, str], path: Path) -> list[str]:
    """Returns the quoted numbers that have changed."""
    changes = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source, changed = storing.requoted(cell.source, values)
            changes += changed
            continue
        cell.execution_count -= 1  # for the set-up
        cell.outputs = worth_keeping(cell.outputs)
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = cell.execution_count
            if png := output.get("data", {}).get("image/png"):
                output.data["image/png"] = base64.b64encode(storing.small(base64.b64decode(png))).decode()
    notebook.metadata["bayesdecomp"]["stamp"] = stamp(notebook)
    notebook.metadata["language_info"] = {"name": "python"}
    nbformat.write(notebook, path)
    return changes


def register_kernel(folder: Path) -> None:
    """A kernel on this interpreter, whatever others are installed."""
    (kernel := folder / "kernels" / KERNEL).mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}", "--log-level=ERROR"]
    description = {"argv": command, "display_name": KERNEL, "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(description | {"env": {"PYTHONPATH": str(FOLDER.parent)}}))
    os.environ["JUPYTER_PATH"] = str(folder)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a notebook's name or path; by default all")
    parser.add_argument("--quick", action="store_true", help="reduced sizes, as BAYESDECOMP_QUICK=1 gives")
    parser.add_argument("--timeout", type=int, default=3600, help="seconds allowed for one cell")
    arguments = parser.parse_args()
    named = [Path(name) if Path(name).is_file() else FOLDER / f"{Path(name).stem}.ipynb" for name in arguments.names]
    paths = named or sorted(FOLDER.glob("*.ipynb"))
    if data := os.environ.pop("BAYESDECOMP_DATA", None):
        os.environ["BAYESDECOMP_DATA"] = str(Path(data).expanduser().resolve())
    os.environ.pop("MPLBACKEND", None)  # figures are drawn inline, as a reader's would be
    if arguments.quick:
        os.environ["BAYESDECOMP_QUICK"] = "1"
    quick, outcomes = os.environ.get("BAYESDECOMP_QUICK") == "1", []
    with tempfile.TemporaryDirectory() as folder:
        register_kernel(Path(folder))
        with ProcessPoolExecutor(QUICK_AT_ONCE if quick else 1) as pool:  # a full run has workers of its own
            task = partial(execute, quick=quick, timeout=arguments.timeout)
            for path, (outcome, remark) in zip(paths, pool.map(task, paths), strict=True):
                print(f"{outcome:8}{path.name}: {remark}", flush=True)
                outcomes.append(outcome)
    print(f"{outcomes.count('ok')} ran, {outcomes.count('skipped')} skipped, {outcomes.count('FAILED')} failed")
    return int("FAILED" in outcomes)


if __name__ == "__main__":
    sys.exit(main())
