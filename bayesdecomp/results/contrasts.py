"""The arithmetic of differences, on a result's arrays and record."""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesdecomp.errors import SpecificationError, alert, listing, one_of, warn
from bayesdecomp.inference.diagnostics import with_shown_draws
from bayesdecomp.results import pairing as pairs
from bayesdecomp.results.record import Record
from bayesdecomp.results.showing import Labels, Shown, chosen_labels, rounded
from bayesdecomp.results.summary import SAMPLE

#: A result's draws under "posterior", and the arrays that go with them.
Arrays = dict[str, xr.DataArray]
_LINEAR = ("estimate", "detail", "detail_estimate")
#: How far each share can be trusted. A difference is as doubtful as the worse of its two sides.
DOUBT = "doubt"
# Taking this share of a variance out as simulation noise makes a difference's sd at most 13% too small.
MUCH_REMOVED = 0.25
_KEPT_OPTIONS = ("seed", "pairing", "kind", "effect_label", "point_label")


def arrays_of(result: Shown, along: str | None = None) -> Arrays:
    """What can be subtracted. Several variables, as of a fit, are listed along one dimension, `parameter`."""
    posterior = result.groups["posterior"]
    if "prior" in posterior.dims:
        raise SpecificationError("The draws under each prior come from separate fits. See `shift` in summary().")
    if set(posterior.data_vars) in ({"value"}, {"effects"}):
        kept = {name: result.groups[name][name] for name in (*_LINEAR, DOUBT) if name in result.groups}
        arrays = {"posterior": next(iter(posterior.values())), **kept}
        return {name: array.reset_coords(drop=True) for name, array in arrays.items()}
    if not posterior.data_vars:
        raise SpecificationError(f"{result.record.title!r} has no parameters. Take the difference of its results.")
    if along is not None:
        one_of("dimension", along, [name for name in posterior.dims if name not in SAMPLE])
    whole, pieces = [*SAMPLE, *filter(None, [along])], {}
    for name, array in posterior.data_vars.items():
        if set(whole) <= set(array.dims):
            others = [dimension for dimension in array.dims if dimension not in whole]
            for cell in itertools.product(*(array[dimension].values.tolist() for dimension in others)):
                label = ": ".join(filter(None, [str(name), ", ".join(map(str, cell))]))
                pieces[label] = array.sel(dict(zip(others, cell, strict=True)), drop=True).reset_coords(drop=True)
    stacked = xr.concat(list(pieces.values()), "parameter").assign_coords(parameter=list(pieces))
    return {"posterior": stacked.transpose(*whole, "parameter")}


def grouped(arrays: Arrays, variable: str) -> dict[str, xr.Dataset]:
    """Arrays as a result's groups, with the draws under this name."""
    return {name: xr.Dataset({variable if name == "posterior" else name: array}) for name, array in arrays.items()}


def within(result: Shown, along: str, first: Hashable, second: Labels) -> tuple[Arrays, Record]:
    """One label's draws less another's. Every draw of a result is joint over its labels."""
    arrays = arrays_of(result, along)
    draws = arrays["posterior"]
    known = {str(name): draws[name].values.tolist() for name in draws.dims if name not in SAMPLE}
    one_of("dimension", along, known)
    labels = known[along]
    if first is None:
        if len(labels) != 2 or second is not None:
            raise SpecificationError(f"Name the {along} to subtract as `first`, from {listing(labels)}.")
        first = labels[0]
    bases = chosen_labels("difference", {along: first}, known, ())[along]
    others = [label for label in labels if label not in bases and (along, label) != ("component", "total")]
    others = others if second is None else chosen_labels("difference", {along: second}, known, ())[along]
    if bases[1:] or not others or bases[0] in others:
        raise SpecificationError(f"`first` must be one {along} and `second` another, from {listing(labels)}.")
    names = [f"{rounded(label)} minus {rounded(bases[0])}" for label in others]
    found = {
        name: _less(name, array.sel({along: others}), array.sel({along: bases[0]}, drop=True)).assign_coords(
            {along: names}
        )
        for name, array in arrays.items()
        if along in array.dims and {*bases, *others} <= set(array[along].values.tolist())  # a detail may lack some
    }
    if along == "point":  # no longer a curve
        found = {name: array.rename(point="points") for name, array in found.items()}
    title = f"{result.record.title}: difference by {along.replace('_', ' ')}"
    record = result.record.derived(title, **kept_options(result.record), along=along)
    if along not in ("component", "group"):
        _shared_noise(record.notes, result.record)
    return found, judged(record, found["posterior"], draws)


def between(first: Shown, second: Shown, asked: pairs.Pairing | None) -> tuple[Arrays, Record, bool]:
    """The second result less the first, and whether it kept all their components."""
    start, end = arrays_of(first), arrays_of(second)
    old, new = start["posterior"], end["posterior"]
    if set(old.dims) != set(new.dims):
        raise SpecificationError(
            f"The first result is by {listing(old.dims[2:])} and the second by {listing(new.dims[2:])}. Compute both "
            "with the same dimensions."
        )
    lost = {str(name): _unshared(old, new, str(name)) for name in new.dims if name not in SAMPLE}
    ours, theirs = first.record, second.record
    notes = list(dict.fromkeys([*ours.notes, *theirs.notes]))
    same_shape = all(old.sizes[name] == new.sizes[name] for name in SAMPLE)
    pairing = pairs.settle(ours, theirs, same_shape, asked, notes)
    for name, labels in lost.items():
        if labels:
            warn(notes, f"Only one of the two results has the {name} {listing(labels)}, so it is left out.")
    if ours.unit != theirs.unit:
        units = " and ".join(record.unit or "the survey's own money" for record in (ours, theirs))
        warn(notes, f"The two results are in different money: {units}. Compare only statistics that have no unit.")
    if pairing == "paired":
        _shared_noise(notes, ours, theirs)
    if pairing == "independent":
        chains, count = (min(old.sizes[name], new.sizes[name]) for name in SAMPLE)
        start = _taken(start, chains, np.arange(count))
        end = _taken(end, chains, pairs.shuffled(second.groups["posterior"], count))
    # A term that only one result has would leave a detail that no longer adds up.
    shared = [name for name in end if name in start and (name[:6] != "detail" or _alike(start[name], end[name]))]
    found = {name: _less(name, *xr.align(end[name], start[name], join="inner")) for name in shared}
    one_fit = pairs.of_one_fit(ours, theirs)
    problems = [f"in the {side} result, {p}" for side, r in (("first", ours), ("second", theirs)) for p in r.problems]
    title = f"{theirs.title}: second result minus first"
    if ours.title != theirs.title:
        title = f"({theirs.title}) minus ({ours.title})"
    sources: dict[str, object] = {"pairing": pairing, "first": ours.options, "second": theirs.options}
    record = replace(
        theirs.derived(title, **{**kept_options(theirs), **sources}),
        notes=notes,
        problems=list(theirs.problems) if one_fit and ours.problems == theirs.problems else problems,
        unit=theirs.unit if ours.unit == theirs.unit else "",
        origin=theirs.origin if one_fit and pairing == "paired" else pairs.MIXED,
    )
    if not one_fit:
        record = _of_both(record, ours, theirs)
    return found, judged(record, found["posterior"], old, new), not lost.get("component")


def _shared_noise(notes: list[str], *sides: Record) -> None:
    if any(side.options.get("noise_removed", 0) > MUCH_REMOVED for side in sides):
        warn(
            notes,
            "Simulation noise was taken out of each side of this difference separately, though the two share it, so "
            "its interval may be too narrow or too wide. Compute the sides with simulations=20.",
        )


def _of_both(record: Record, first: Record, second: Record) -> Record:
    """So that a report describes both fits."""
    sides = {"first": first, "second": second}
    merged = {
        field: {name: getattr(side, field) for name, side in sides.items()}
        for field in ("model", "survey", "settings", "versions")
        if getattr(first, field) != getattr(second, field)
    }
    for field in ("sample", "priors"):
        tables = [pd.DataFrame(getattr(side, field)).assign(result=name) for name, side in sides.items()]
        table = pd.concat([table.astype(object) for table in tables]).set_index("result").reset_index()
        merged[field] = {str(name): table[name].where(table[name].notna(), "").tolist() for name in table if len(table)}
    return replace(record, **merged)  # type: ignore[arg-type]


def _unshared(old: xr.DataArray, new: xr.DataArray, dimension: str) -> list[Hashable]:
    ours, theirs = old[dimension].values.tolist(), new[dimension].values.tolist()
    if not set(ours) & set(theirs):
        raise SpecificationError(
            f"The results have no {dimension} in common: the first has {listing(ours)} and the second "
            f"{listing(theirs)}. Compute both with the same labels."
        )
    return [label for label in (*ours, *theirs) if label not in ours or label not in theirs]


def _alike(old: xr.DataArray, new: xr.DataArray) -> bool:
    return set(old.dims) == set(new.dims) and all(
        set(old[name].values.tolist()) == set(new[name].values.tolist()) for name in old.dims if name not in SAMPLE
    )


def _taken(arrays: Arrays, chains: int, order: np.ndarray) -> Arrays:
    numbers = {"chain": np.arange(chains), "draw": np.arange(len(order))}
    return {
        name: array.isel(chain=slice(chains), draw=order).assign_coords(numbers) if "draw" in array.dims else array
        for name, array in arrays.items()
    }


def _less(name: str, second: xr.DataArray, first: xr.DataArray) -> xr.DataArray:
    if name == DOUBT:
        return second.where(second >= first, first)
    # Rounding must not give a sign to what is equal by construction.
    gap = second - first
    return gap.where(~(abs(gap) < 1e-12 * abs(second)), 0)


def kept_options(record: Record) -> Mapping[str, object]:
    """The options that still describe what is computed from a result."""
    return {name: record.options[name] for name in _KEPT_OPTIONS if name in record.options}


def judged(record: Record, draws: xr.DataArray, *sources: xr.DataArray) -> Record:
    """A small difference can mix worse than either of its sides."""
    if not record.problems and not any(with_shown_draws([], xr.Dataset({"value": source})) for source in sources):
        record = replace(record, problems=with_shown_draws([], xr.Dataset({"value": draws})))
    if record.problems:
        alert(record.alarm)
    return replace(record, judge_results=False)
