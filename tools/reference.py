"""The reference: a page for each public name, which mkdocstrings fills from the docstrings."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import bayesdecomp as bd
from bayesdecomp.methods.base.model import Model
from bayesdecomp.methods.gaps.results import Gap
from bayesdecomp.methods.marriage.equilibria import Counterfactuals, EquilibriumDecomposition
from bayesdecomp.results.checks import Check
from bayesdecomp.results.rendering import Table
from bayesdecomp.results.result import Result
from bayesdecomp.results.sensitivity import Sensitivity

INDEX = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
PUBLIC = [*bd.__all__, *(f"datasets.{name}" for name in bd.datasets.__all__)]
#: Classes that users are handed but never name, under the page that shows them.
HANDED = {
    "Fit": [Model, Result, Check, Sensitivity],
    "Decomposition": [Gap, EquilibriumDecomposition],
    "Estimates": [Counterfactuals],
    "table": [Table],
}
#: Bases whose members are shown once, and not under each subclass.
SHARED = (bd.Decomposition, bd.Estimates, bd.Fit, Result, Model)
#: Public only to the package's other modules.
INTERNAL = {
    "tidy",
    "html_body",
    "review",
    "seed_for",
    "period_codes",
    "join_pool",
    "joint_posterior",
    "joint_posteriors",
}
OFFERED_BY_MODELS = {"fit", "build", "show_priors", "prior_predictive", "survey", "compare"}


def _path(kind: type) -> str:
    return f"bayesdecomp.{kind.__name__}" if kind.__name__ in bd.__all__ else f"{kind.__module__}.{kind.__name__}"


def _link(kind: type) -> str:
    return f"[`{kind.__name__}`][{_path(kind)}]"


def _members(kind: type) -> list[str]:
    """Its methods and properties for users, but for those that it takes unchanged from a shared base."""
    if kind is bd.Survey:
        return ["subset"]
    if not issubclass(kind, Model | Result | Check | Table):
        return []
    shared = set(SHARED) - {kind}
    owners = [owner for owner in kind.__mro__ if owner.__module__.startswith("bayesdecomp.") and owner not in shared]
    callables = (property, cached_property, type(_members))
    found = {n: m for owner in reversed(owners) for n, m in vars(owner).items() if isinstance(m, callables)}
    names = {name for name, member in found.items() if member.__doc__ and name[0] != "_"} - INTERNAL
    return sorted(names & OFFERED_BY_MODELS if issubclass(kind, Model) else names)


def _entry(path: str, item: object, level: int, **options: object) -> str:
    options["heading_level"] = level
    if inspect.isclass(item):
        options["members"] = options["inherited_members"] = _members(item) or False
        if issubclass(item, Result | Check | Table | BaseException) or item is Model:  # nobody calls their constructors
            options["merge_init_into_class"] = False
    lines = "".join(f"      {name}: {value}\n" for name, value in options.items())
    entry = f"::: {path}\n    options:\n{lines}"
    if not inspect.isclass(item):
        return entry
    bases = [_link(base) for base in SHARED if issubclass(item, base) and base is not item]
    fit = f" Its `fit` gives {_link(item.fit_type)}." if hasattr(item, "fit_type") else ""
    return entry + f"\n`{item.__name__}` also has the methods of {' and '.join(bases)}.{fit}\n" * bool(bases)


def _fits() -> dict[type, str]:
    """Each kind of fit, and the first model that gives it."""
    models = [name for name in reversed(sorted(bd.__all__)) if hasattr(getattr(bd, name), "fit_type")]
    return {getattr(bd, name).fit_type: name for name in models}


def _page(name: str) -> str:
    item, handed = getattr(bd, name), list(HANDED.get(name, []))
    if name == "datasets":
        parts = [_entry("bayesdecomp.datasets", item, 1, members=False)]
        return "\n".join(parts + [_entry(f"bayesdecomp.datasets.{own}", None, 2) for own in item.__all__])
    parts = [_entry(f"bayesdecomp.{name}", item, 1)]
    if hasattr(item, "fit_type") and _fits()[item.fit_type] == name:
        handed.append(item.fit_type)
    return "\n".join(parts + [_entry(_path(kind), kind, 2, show_root_full_path=False) for kind in handed])


def pages() -> dict[str, str]:
    return {f"reference/{name}.md": f"---\ntitle: {name}\n---\n\n{_page(name)}" for name in bd.__all__}


def navigation() -> list[dict[str, list[str]]]:
    """The sections of docs/reference.md, each with the names in its table's first column."""
    sections = re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", INDEX.read_text("utf-8"), re.M)
    firsts = {title: " ".join(re.findall(r"^\|([^|]*)", body, re.M)) for title, body in sections}
    names = {title: [n for n in re.findall(r"`(\w+)`", cells) if n in bd.__all__] for title, cells in firsts.items()}
    return [{title: [f"reference/{name}.md" for name in own]} for title, own in names.items() if own]


def faults(site: Path) -> list[str]:
    html = "".join(path.read_text("utf-8") for path in site.glob("reference/*.html"))
    return [f"The reference has no entry for {name}" for name in PUBLIC if f'id="bayesdecomp.{name}"' not in html]


def linked(markdown: str) -> str:
    """Public names in the text become links to their entries. A function needs its `bd.`, except in the index."""

    def link(found: re.Match[str]) -> str:
        name = found["name"]
        is_named = name in PUBLIC and (found["package"] or name[0].isupper() or markdown.startswith("# Reference"))
        return f"[{found[0]}][bayesdecomp.{name}]" if is_named else found[0]

    skipped = r"^```.*?^```|^(?:#|    |<)[^\n]*|\[[^\]\n]*\]\("  # code, headings, HTML and links
    named = r"`(?P<package>bd\.)?(?P<name>[\w.]+)(?:\(\))?`"
    return re.sub(f"{skipped}|{named}|`[^`\n]*`", link, markdown, flags=re.M | re.S)
