"""The stored notebooks, and the site's own checks. `make docs` builds the site and applies those."""

import json
import re

import pytest

import bayesdecomp as bd
from tools import examples, links, storing

NOTEBOOKS = sorted((examples.ROOT / "case_studies").glob("*.ipynb"))
GALLERY = (examples.ROOT / "docs" / "gallery.md").read_text("utf-8")
LARGEST_BYTES = 400_000


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_finding_and_outputs(path):
    notebook = json.loads(path.read_text("utf-8"))
    code = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    stamp = storing.stamp("".join(cell["source"]) for cell in code)
    assert notebook["metadata"].get("bayesdecomp", {}).get("stamp") == stamp, f"make notebooks ONLY={path.stem}"
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell["outputs"])
    assert path.stat().st_size < LARGEST_BYTES
    opening = "".join(notebook["cells"][0]["source"])
    assert "?" in opening.splitlines()[0] and "\n**Finding.** " in opening and storing.fields(opening)
    assert f"(../case_studies/{path.name})" in GALLERY


@pytest.mark.parametrize("path", [*examples.PAGES, *NOTEBOOKS], ids=lambda path: path.name)
def test_nothing_names_a_folder_that_readers_lack(path):
    text = re.sub(r'"image/png": ".*"', "", path.read_text("utf-8"))
    assert not re.findall(r"\.\./shared|(?<![\w.])/(?:tmp|home|root|work|Users|var)/|site-packages", text)


def test_the_index_of_the_reference_lists_every_public_name():
    index = (examples.ROOT / "docs" / "reference.md").read_text("utf-8")
    assert sorted(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|([^|]*)", index, re.M)))) == sorted(bd.__all__)


def test_the_link_check_finds_each_kind_of_fault(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "a.html").write_text('<h1 id="top"></h1><a href="#top"></a><a href="https://example.org"></a>')
    (tmp_path / "inner" / "b.html").write_text(
        '<a href="../a.html#top"></a><a href="../a.html#gone"></a><img src="lost.png">'
        '<script src="//example.org/x.js"></script>'
    )
    assert links.faults(tmp_path) == [
        "inner/b.html links to ../a.html#gone, which has no such anchor",
        "inner/b.html links to lost.png, which does not exist",
        "inner/b.html loads //example.org/x.js from a network",
    ]
