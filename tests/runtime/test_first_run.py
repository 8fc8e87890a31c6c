"""A new user's first script, in a process of its own."""

import re
import shutil
import subprocess
import sys

import matplotlib
import numba
import pytest

from bayesdecomp.runtime import progress
from bayesdecomp.runtime.progress import COMPILING
from tests.runtime.helping import ROOT, preamble, run

FIRST = """
import bayesdecomp as bd
fit = bd.EarningsModel("log(wage) ~ educ").fit(bd.Survey(bd.datasets.cps(), period="year"), seed=1, workers=2)
result = fit.decompose(statistics="gini", workers=1)
result.summary(), result.plot(), result.save("result.nc"), fit.save("fit.nc"), bd.load("fit.nc")
print(fit.converged, len(helped))
"""


def test_a_first_fit_plot_and_save_print_no_warning_from_a_dependency(tmp_path):
    """With a fresh worker, as on macOS and Windows, and on a day when ArviZ has yet to give its notice."""
    ours = 'import bayesdecomp.errors\nwarnings.simplefilter("ignore", bayesdecomp.errors.AnalysisWarning)'
    environment = {"MPLBACKEND": "Agg", "XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    printed, said = run(preamble("fresh") + ours + FIRST, tmp_path, env=environment)
    # The worker compiles the sort, and samples one period.
    assert printed == "True 2\n" and said in ("", COMPILING + "\n")


@pytest.mark.parametrize("is_wanted", [True, False])
def test_a_long_compilation_is_announced_once(is_wanted, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_told", [])
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    compiled = numba.njit(lambda x: x + 1)
    compiled(1)
    with progress.announcing_compilation(is_wanted):
        compiled(2)
        assert not capsys.readouterr().err
        compiled(2.0), compiled(2j)
    assert capsys.readouterr().err == (COMPILING + "\n") * is_wanted


NOWHERE = """
import bayesdecomp as bd
from bayesdecomp.runtime import compat, kernels
assert bd.Survey and bd.EarningsModel and compat.nutpie()
import pytensor
print(bd.__file__, round(kernels.exp(1.0), 3), pytensor.config.compiledir, sep="\\n")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="its folders are named by other variables")
def test_with_nowhere_to_write_a_cache(tmp_path):
    """Root ignores permissions, so plain files stand where the folders would go."""
    copy, home, scratch = tmp_path / "bayesdecomp", tmp_path / "home", tmp_path / "scratch"
    shutil.copytree(ROOT / "bayesdecomp", copy, ignore=shutil.ignore_patterns("__pycache__"))
    for package in copy.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    home.touch(), scratch.mkdir()
    environment = dict.fromkeys(("PYTENSOR_FLAGS", "NUMBA_CACHE_DIR"), "") | {"TMPDIR": str(scratch)}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    package, value, folder = run(NOWHERE, tmp_path, env=environment)[0].splitlines()
    assert package.startswith(str(copy)) and value == "2.718" and folder.startswith(str(scratch.resolve()))
    assert not list(scratch.iterdir())


def test_only_the_runtime_asks_numba_for_a_cache_or_imports_the_sampler():
    """Either can fail or warn, unless done as `runtime` does it."""
    files = [file for file in (ROOT / "bayesdecomp").rglob("*.py") if file.parent.name != "runtime"]
    pattern = re.compile(r"\bcache=True|^\s*(import|from) nutpie", re.MULTILINE)
    assert not [file.name for file in files if pattern.search(file.read_text(encoding="utf-8"))]


def test_two_processes_never_give_their_compiled_functions_one_name():
    script = (
        "import numba, bayesdecomp.runtime.kernels\n"
        "function = numba.njit(lambda: 1)\n"
        "function()\n"
        "print(function.overloads[()].fndesc.uid)"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    assert int(first) != int(second)
