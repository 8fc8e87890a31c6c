"""Losses and zeros beside a regression in logs. They are part of the residuals: that factor moves their share and size.

Arrays are for one period's earners, and a loss is NaN where there is none.
"""

from typing import NamedTuple

import numpy as np

from bayesdecomp.measures.ordering import sort_order
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import kernel, uniform


class Losers(NamedTuple):
    """Of the earners `inside` a segment, those with a loss, from the greatest on.

    `reached` is their running share of the losers' weight, and `share` the losers' of all.
    """

    inside: Array
    rows: Array
    losses: Array
    reached: Array
    share: float


def ranked_losses(losses: Array, weight: Array, segments: list[Array], floor: float) -> list[Losers]:
    """No weight counts for less than the `floor`, so a segment that a draw empties has equal ones."""
    found = []
    for inside in segments:
        rows, total = _losing(losses, weight, inside, floor)
        rows = rows[sort_order(losses[rows])]
        reached = np.maximum(weight[rows], floor).cumsum()
        lost = reached[-1] if len(rows) else 0.0
        found.append(Losers(inside, rows, losses[rows], reached / lost, lost and lost / total))
    return found


@kernel
def _losing(losses: Array, weight: Array, inside: Array, floor: float) -> tuple[Array, float]:
    """A segment's losers, and the weight of all its earners."""
    rows, count, total = np.empty(len(inside) + 1, np.int64), 0, 0.0
    for position in range(len(inside)):
        row = np.uint64(inside[position])
        rows[np.uint64(count)] = row
        count += not np.isnan(losses[row])
        total += max(weight[row], floor)
    return rows[:count], total


def moved_losses(losses: Array, own: list[Losers], other: list[Losers], luck: int) -> Array:
    """The other side's share and distribution of losses in each segment. As few people as possible change sides."""
    moved = np.full(len(losses), np.nan)
    for here, there in zip(own, other, strict=True):
        if len(there.rows):
            _move(moved, here.inside, here.rows, here.reached, here.share, *there[2:], luck)
    return moved


@kernel
def _move(
    moved: Array,
    inside: Array,
    rows: Array,
    reached: Array,
    share: float,
    lent: Array,
    levels: Array,
    wanted: float,
    luck: int,
) -> None:
    if wanted > share:
        stretch = (1 - share) / (wanted - share)
        for row in inside:
            rank = uniform(luck, row) * stretch
            if rank < 1:
                moved[row] = lent[np.searchsorted(levels, rank)]
    place, before = 0, 0.0
    for position in range(len(rows)):
        while place < len(levels) - 1 and levels[place] < (before + reached[position]) / 2:
            place += 1
        before = reached[position]
        moved[rows[position]] = lent[place] if uniform(luck, rows[position]) * share < wanted else np.nan


@kernel
def with_losses(amounts: Array, losses: Array) -> Array:
    result = np.empty(len(amounts))
    for row in range(len(amounts)):
        amount, loss = amounts[row], losses[row]
        result[row] = amount if np.isnan(loss) else loss
    return result
