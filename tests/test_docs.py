"""The examples in the README and the manual run as they are written, and their stored outputs are theirs."""

import re

import pytest

from bayesdecomp.cli.plan import read_plan
from tools import examples, storing

TEXTS = {page: page.read_text("utf-8") for page in examples.PAGES}
with_examples = pytest.mark.parametrize(
    "page", [page for page, text in TEXTS.items() if "```python" in text], ids=lambda page: page.name
)


@with_examples
def test_examples_run(page, tmp_path, monkeypatch, request):
    if "<!-- needs real data -->" in TEXTS[page]:
        monkeypatch.setenv("BAYESDECOMP_DATA", str(request.getfixturevalue("data_folder").resolve()))
    monkeypatch.chdir(tmp_path)
    outputs, _ = examples.run(page)
    assert len(outputs) == TEXTS[page].count("```python")


@with_examples
def test_stored_outputs_are_of_todays_code(page):
    assert set(examples.OUTPUT.findall(TEXTS[page])) == {examples.stamp(TEXTS[page])}, f"make examples ONLY={page.stem}"
    assert "NOT CONVERGED" not in "".join(found[0] for found in examples.OUTPUT.finditer(TEXTS[page]))


def test_storing_replaces_outputs_figures_and_quoted_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "FIGURES", tmp_path)
    page, drawing = tmp_path / "page.md", "import matplotlib.pyplot as plt\nplt.plot([1, 2])\n"
    page.write_text(f"```python\n{drawing}x = 2\nprint('x')\nx * 3\n```\n\nIt is <!--{{x / 3:.2f}}-->0.5.\n")
    assert examples.store(page, *examples.run(page)) == ["0.5 is now 0.67: {x / 3:.2f}"]
    first = page.read_text()
    assert "```text\nx\n6\n```" in first and "(page-1.png)" in first and first.endswith("-->0.67.\n")
    assert (tmp_path / "page-1.png").read_bytes().startswith(b"\x89PNG")
    assert examples.store(page, *examples.run(page)) == [] and page.read_text() == first

    page.write_text(first.replace(drawing, "").replace("x = 2", "x = 3"))
    examples.store(page, *examples.run(page))
    assert "x\n9\n```" in page.read_text() and "6" not in page.read_text().split("-->")[1]
    assert storing.QUOTE.search(page.read_text())[2] == "1.00" and not list(tmp_path.glob("*.png"))


def test_whole_specifications_in_the_manual_are_valid(tmp_path):
    whole = re.findall(r"^```toml\n(format =.*?)^```", "".join(TEXTS.values()), re.M | re.S)
    assert whole
    for block in whole:
        (tmp_path / "example.toml").write_text(block, "utf-8")
        assert read_plan(tmp_path / "example.toml").results
