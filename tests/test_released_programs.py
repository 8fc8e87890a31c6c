"""Programs written against release 0.1 run unchanged.

`data/programs_0_1.json.xz` holds that release's examples, its specifications, and the signature of each name that its
manual gives, with the keywords that it took as `**options`. Like the saved files beside it, it is never written again.
"""

import functools
import importlib
import inspect
import json
import lzma
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayesdecomp as bd
from bayesdecomp.cli import running
from bayesdecomp.cli.plan import read_plan
from bayesdecomp.methods.loading import register_all
from bayesdecomp.results.rendering import Table
from bayesdecomp.results.result import Result
from tools.examples import BLOCK, ROOT

RELEASED = json.loads(lzma.decompress((Path(__file__).parent / "data" / "programs_0_1.json.xz").read_bytes()))


def still_in_the_manual(page):
    """Then `test_docs.py` runs its blocks, in the same order."""
    today = map(str.strip, BLOCK.findall((ROOT / page).read_text("utf-8")) if (ROOT / page).is_file() else [])
    return all(block.strip() in today for block in RELEASED["pages"][page])


@pytest.mark.parametrize("page", [page for page in RELEASED["pages"] if not still_in_the_manual(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for number, block in enumerate(RELEASED["pages"][page], 1):
            exec(compile(block, f"released {page}, block {number}", "exec"), namespace)
    finally:
        plt.close("all")


@pytest.mark.parametrize("name", RELEASED["specifications"])
def test_specifications_open(name, tmp_path, capsys):
    text = RELEASED["specifications"][name]
    (path := tmp_path / "released.toml").write_text(text, "utf-8")
    plan = read_plan(path)
    assert plan.results
    # The command line's tests check today's ready specifications against their example data.
    if plan.demo and not ((ROOT / name).is_file() and (ROOT / name).read_text("utf-8") == text):
        running.check(path, [], [])
        assert "OK:" in capsys.readouterr().out


def test_import_paths():
    module = importlib.import_module("bayesdecomp.methods.sorting")
    assert inspect.isclass(module.Components) and module.Sorting is bd.Sorting
    assert callable(importlib.import_module("bayesdecomp.cli").main)


def resolved(name):
    """From "Survey.subset", "RIF.fit_type.curves" or "result:Gap.plot"."""
    first, *rest = name.removeprefix("result:").split(".")
    start = {**Result.registry, "Table": Table}[first] if name.startswith("result:") else getattr(bd, first)
    return functools.reduce(getattr, rest, start)


def breaks(name, released):
    try:
        found = resolved(name)
    except (AttributeError, KeyError):
        return ["is gone"]
    if released is None:
        return []
    parameters = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
    positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    taken = released["keywords"] if any(p.kind is p.VAR_KEYWORD for p in parameters) else [p.name for p in named]
    return [
        *[f"takes {positional} by position"] * (positional[: len(released["positional"])] != released["positional"]),
        *(f"lacks {keyword}" for keyword in released["keywords"] if keyword not in taken),
        *(f"requires {p.name}" for p in named if p.default is p.empty and p.name not in released["required"]),
    ]


def test_every_name_takes_the_arguments_that_it_took():
    register_all()
    assert len(RELEASED["names"]) > 500
    broken = {name: found for name, released in RELEASED["names"].items() if (found := breaks(name, released))}
    assert not broken, "\n".join(f"{name} {', '.join(found)}" for name, found in broken.items())
