"""Hooks for mkdocs. The pages are written to be read in the repository too; these make a site of them."""

import logging
import os
import re
import sys
from html import unescape
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from tools import gallery, links, reference  # noqa: E402

DOCS, README = ROOT / "docs", ROOT / "README.md"
LINK = re.compile(r"\[([^\]]*)\]\(([\w./-]+)(#[\w-]*)?\)")
FIGURE = re.compile(r"^!\[.*\]\((.*)\)$", re.M)
MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_config(config: MkDocsConfig) -> None:
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Gallery"] += [f"case_studies/{path.stem}.md" for path in gallery.notebooks()]
    sections["Reference"] += reference.navigation()


def on_files(files: Files, config: MkDocsConfig) -> None:
    made = {"index.md": README.read_text("utf-8"), **reference.pages(), **gallery.files()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    name = page.file.src_uri
    if name == "gallery.md":
        return gallery.cards(markdown)
    if not name.startswith("reference/"):
        source = ROOT if name == "index.md" else (ROOT / name).parent if "/" in name else DOCS
        markdown = LINK.sub(lambda link: _relinked(link, source, name), markdown)
        markdown = reference.linked(markdown)
    markdown = re.sub(r"<!--.*?-->", "", markdown).replace("```text\n", "```{ .text .printed .no-copy }\n")
    return FIGURE.sub(r"[\g<0>](\1){ .figure }", markdown)  # a telephone's reader can open it whole


def _relinked(link: re.Match[str], source: Path, page: str) -> str:
    """A link within the repository as one within the site, or as plain text if the site lacks its target."""
    target = (source / link[2]).resolve()
    if not target.exists():
        return link[0]  # for mkdocs to find or report
    if target == README:
        address = "index.md"
    elif target.suffix == ".ipynb":
        address = f"case_studies/{target.stem}.md"
    elif DOCS in target.parents:
        address = target.relative_to(DOCS).as_posix()
    else:
        return link[1]
    return f"[{link[1]}]({Path(os.path.relpath(address, Path(page).parent)).as_posix()}{link[3] or ''})"


def on_page_content(html: str, **_: object) -> str:
    """Equations become MathML, which browsers set with no script or download."""

    def typeset(found: re.Match[str]) -> str:
        mathml = convert(unescape(found[2]), display="block" if found[1] == "div" else "inline")
        if unknown := re.search(r">(\\[a-zA-Z]+)<", mathml):
            logging.getLogger("mkdocs.site").warning(f"Cannot typeset {unknown[1]} in {found[2]}")
        return f'<{found[1]} class="equation">{mathml}</{found[1]}>'

    return MATHEMATICS.sub(typeset, html)


def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    for fault in [*links.faults(site), *reference.faults(site)]:
        logging.getLogger("mkdocs.site").warning(fault)
