import subprocess
import sys
from pathlib import Path

import bayesdecomp as bd

ROOT = Path(bd.__file__).parent


def test_importing_loads_nothing_heavy():
    code = "import sys, bayesdecomp; print({'pymc', 'pytensor', 'arviz', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT.parent) == "set()\n"


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {bd.__version__}\n" in (ROOT.parent / "CITATION.cff").read_text()
