"""Checks a built site: every link and anchor within it leads somewhere, and no page loads anything from a network."""

from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class _Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors: set[str | None] = set()
        self.addresses: list[tuple[str, str]] = []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag: str, attributes: list[tuple[str, str | None]]) -> None:
        self.anchors.add(dict(attributes).get("id"))
        self.addresses += [(tag, value) for name, value in attributes if name in ("href", "src") and value]


def faults(site: Path) -> list[str]:
    # The page for a server's errors has addresses from the server's root.
    pages = {path.resolve(): _Page(path) for path in site.rglob("*.html") if path.name != "404.html"}
    found = []
    for path, page in pages.items():
        for tag, address in dict.fromkeys(page.addresses):
            parts, name = urlsplit(address), path.relative_to(site.resolve()).as_posix()
            if parts.scheme or parts.netloc:
                found += [f"{name} loads {address} from a network"] * (tag != "a" and parts.scheme != "data")
                continue
            target = (path.parent / unquote(parts.path)).resolve() if parts.path else path
            if not target.is_file():
                found.append(f"{name} links to {address}, which does not exist")
            elif parts.fragment and target in pages and unquote(parts.fragment) not in pages[target].anchors:
                found.append(f"{name} links to {address}, which has no such anchor")
    return found
