"""For mkdocs: the README is the home page, and links to the rest of the repository become plain text."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
README = DOCS.parent / "README.md"


def on_files(files: Any, config: Any) -> Any:
    files.append(File.generated(config, "index.md", content=README.read_text("utf-8")))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def relink(link: re.Match[str]) -> str:
        target = ((README.parent if page.is_homepage else DOCS) / link[2]).resolve()
        if not target.exists():
            return link[0]  # for mkdocs to report
        if target != README and DOCS not in target.parents:
            return link[1]
        return f"[{link[1]}]({'index.md' if target == README else target.relative_to(DOCS).as_posix()}{link[3] or ''})"

    return re.sub(r"\[([^\]]*)\]\(([\w./-]+)(#[\w-]*)?\)", relink, markdown)
