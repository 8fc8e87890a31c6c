"""Figures, drawn with matplotlib alone so that they are the same under both ArviZ versions."""

import itertools
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesdecomp.errors import SpecificationError, one_of
from bayesdecomp.results.record import Record
from bayesdecomp.results.summary import tails
from bayesdecomp.specification import as_list

BLUE, ORANGE, DARK, RED = "#0072B2", "#D55E00", "#333333", "#b00020"
MOST_PANELS = 36
SAMPLE = ("chain", "draw")


def plain(label: Any) -> str:
    """A user's label, which matplotlib must not read as mathematics."""
    return str(label).replace("$", r"\$")


def select(draws: xr.DataArray, labels: Mapping[str, Any]) -> xr.DataArray:
    for dimension, wanted in labels.items():
        one_of("dimension", dimension, [name for name in draws.dims if name not in SAMPLE])
        for label in as_list(wanted):
            one_of(dimension, label, draws[dimension].values.tolist())
        draws = draws.sel({dimension: as_list(wanted)})
    return draws


def panels(
    draws: xr.DataArray, inside: list[str], record: Record, caption: str, height: float, **shared: Any
) -> tuple[Figure, Iterator[tuple[Axes, xr.DataArray]]]:
    """A titled figure with one panel for each combination of the dimensions not `inside` a panel."""
    across = [name for name in draws.dims if name not in (*SAMPLE, *inside)]
    cells = list(itertools.product(*(draws[name].values.tolist() for name in across)))
    if len(cells) > MOST_PANELS:
        raise SpecificationError(f"That would be {len(cells)} panels. Pick some, as in {across[0]}={cells[0][0]!r}.")
    columns = 2 if len(cells) == 4 else min(len(cells), 3)
    rows, width = -(-len(cells) // columns), max(3.6 * columns + 1, 6.5)
    figure, grid = plt.subplots(
        rows, columns, figsize=(width, height * rows + 0.9), squeeze=False, layout="constrained", **shared
    )
    if "inline" in plt.get_backend():
        plt.close(figure)  # or a notebook would show the returned figure twice
    wrapping: dict[str, Any] = {"width": int(width * 10), "placeholder": " ..."}
    heading = textwrap.wrap(record.heading, **wrapping) + textwrap.wrap(record.alarm, max_lines=2, **wrapping)
    figure.suptitle(plain("\n".join(heading)), color=RED if record.alarm else DARK, fontsize=11)
    figure.supxlabel(caption, fontsize=9, color="#666666")
    for axes in grid.flat[len(cells) :]:
        axes.set_visible(False)
    for axes, cell in zip(grid.flat, cells, strict=False):
        named = (str(v) if isinstance(v, str) else f"{name} {v}" for name, v in zip(across, cell, strict=True))
        axes.set_title(plain(", ".join(named)), fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    pieces = (draws.sel(dict(zip(across, cell, strict=True))) for cell in cells)
    return figure, zip(grid.flat, pieces, strict=False)


def forest(draws: xr.DataArray, record: Record, probability: float) -> Figure:
    """Means with thick 50% and thin wider intervals, down the last dimension."""
    down = str(draws.dims[-1])
    labels = draws[down].values.tolist()
    caption = f"Posterior mean, with 50% and {probability:.0%} intervals"
    figure, each = panels(draws, [down], record, caption, 0.32 * len(labels) + 0.9, sharey=True)
    place, colours = -np.arange(len(labels)), [DARK if label == "total" else BLUE for label in labels]
    for axes, piece in each:
        axes.axvline(0, color="#999999", linewidth=0.8)
        for mass, width in ((probability, 1.3), (0.5, 4)):
            lower, upper = piece.quantile(tails(mass), SAMPLE).values
            axes.hlines(place, lower, upper, colors=colours, linewidth=width)
        axes.scatter(piece.mean(SAMPLE), place, s=28, facecolor="white", edgecolor=colours, zorder=3)
        axes.set_yticks(place, [plain(label) for label in labels])
        axes.set_ylim(-len(labels) + 0.4, 0.6)
        axes.locator_params(axis="x", nbins=5)
    return figure


def waterfall(draws: xr.DataArray, record: Record, probability: float) -> Figure:
    """Each bar starts where the last ended. A whisker is that effect's own interval."""
    labels = draws["component"].values.tolist()
    caption = f"Posterior means; whiskers are each effect's {probability:.0%} interval"
    figure, each = panels(draws, ["component"], record, caption, 3.3)
    place, is_total = np.arange(len(labels)), np.array([label == "total" for label in labels])
    for axes, piece in each:
        mean = piece.mean(SAMPLE).values
        start = np.where(is_total, 0, np.cumsum(mean * ~is_total) - mean)
        colours = np.where(is_total, "#888888", np.where(mean > 0, ORANGE, BLUE))
        axes.bar(place, mean, 0.65, bottom=start, color=colours.tolist(), alpha=0.85)
        axes.vlines(place, *(start + piece.quantile(tails(probability), SAMPLE).values), color="black")
        axes.hlines((start + mean)[:-1], place[:-1], place[1:], color="#999999", linewidth=0.7, zorder=0)
        axes.axhline(0, color=DARK, linewidth=0.8)
        axes.set_xticks(place, [plain(label) for label in labels], rotation=35, ha="right")
        axes.use_sticky_edges = False
        axes.margins(y=0.08)
    return figure


def grouped_forest(draws: xr.DataArray, record: Record, probability: float) -> Figure:
    """Like `forest`, down the last dimension but one, with a colour for each label of the last."""
    draws = draws if draws.ndim > 3 else draws.expand_dims({"quantity": [""]}, axis=2)
    down, within = map(str, draws.dims[-2:])
    labels, members = draws[down].values.tolist(), draws[within].values.tolist()
    caption = f"Posterior mean, with {probability:.0%} interval"
    height = (0.12 * len(members) + 0.15) * len(labels) + 1.1
    figure, each = panels(draws, [down, within], record, caption, height, sharey=True)
    place, colours = -np.arange(len(labels)), [DARK, BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00"]
    for axes, piece in each:
        axes.axvline(0, color="#999999", linewidth=0.8)
        for position, (member, colour) in enumerate(zip(members, itertools.cycle(colours))):
            own, level = piece.isel({within: position}), place + 0.35 - 0.7 * (position + 0.5) / len(members)
            lower, upper = own.quantile(tails(probability), SAMPLE).values
            axes.hlines(level, lower, upper, colors=colour, linewidth=1.5)
            axes.scatter(own.mean(SAMPLE), level, s=16, color=colour, zorder=3, label=plain(member))
        axes.set_yticks(place, [plain(label) for label in labels])
        axes.locator_params(axis="x", nbins=5)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=9)
    return figure
