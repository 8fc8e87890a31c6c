"""The notebooks as pages, from their stored outputs, and the gallery's cards."""

import base64
import re
from pathlib import Path

import nbformat

from tools import storing

ROOT = Path(__file__).resolve().parents[1]
#: A line of docs/gallery.md: a link to a notebook or a method's page.
ITEM = re.compile(r"^- \[(.*)\]\((.*)\)\n", re.M)
FINDING = re.compile(r"^\*\*Finding\.\*\* (.*?)(?:\n\n|\Z)", re.M | re.S)


def notebooks() -> list[Path]:
    """In the gallery's order."""
    targets = [target for _, target in ITEM.findall((ROOT / "docs" / "gallery.md").read_text("utf-8"))]
    return [(ROOT / "docs" / target).resolve() for target in targets if target.endswith(".ipynb")]


def files() -> dict[str, str | bytes]:
    return {f"case_studies/{name}": content for path in notebooks() for name, content in _converted(path).items()}


def _converted(path: Path) -> dict[str, str | bytes]:
    """A notebook's page, its pictures, and itself to download."""
    parts, pictures = [], {}
    for cell in nbformat.read(path, as_version=4).cells:
        parts.append(cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that the code above draws]({name})")
            elif "text/html" in data:
                html = re.sub(
                    r'<style.*?</style>| (?:class="dataframe"|border="\d")', "", data["text/html"], flags=re.S
                )
                parts.append(f'<div class="output">{" ".join(html.split())}</div>')
            else:
                parts.append(f"```text\n{storing.tidied(data.get('text/plain') or output.text)}\n```")
    parts.insert(1, f'<a href="{path.name}" download>Download this notebook</a>')
    return {f"{path.stem}.md": "\n\n".join(parts), path.name: path.read_bytes(), **pictures}


def _card(label: str, target: str) -> str:
    path, text = ROOT / "docs" / target, ""
    if path.suffix == ".ipynb":
        notebook = nbformat.read(path, as_version=4)
        target, cover = f"case_studies/{path.stem}.md", notebook.metadata.get("bayesdecomp", {}).get("cover", 1)
        picture = f"case_studies/{path.stem}-{cover}.png"
        is_drawn = Path(picture).name in _converted(path)
        text = " ".join(storing.QUOTE.sub(r"\2", FINDING.search(notebook.cells[0].source)[1]).split())
    else:
        picture = f"figures/{path.stem}-1.png"
        is_drawn = (ROOT / "docs" / picture).exists()
    image = f"![]({picture}){{ loading=lazy }}" * is_drawn
    return f"-   [{image}**{label}**]({target})\n\n    {text}\n\n"


def cards(markdown: str) -> str:
    def grid(items: re.Match[str]) -> str:
        inside = "".join(_card(*item) for item in ITEM.findall(items[0]))
        return f'<div class="grid cards" markdown>\n\n{inside}</div>\n'

    return re.sub(f"(?:{ITEM.pattern})+", grid, markdown, flags=re.M)
