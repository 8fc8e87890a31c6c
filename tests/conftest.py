import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data_folder():
    """The real surveys, which are not distributed with the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BAYESDECOMP_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real surveys are absent; set BAYESDECOMP_DATA to their folder")
    return folder
