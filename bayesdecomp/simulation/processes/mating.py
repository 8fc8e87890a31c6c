"""Assortative mating as a factor: who is paired with whom changes, while each side's shares stay."""

from dataclasses import dataclass

import numpy as np

from bayesdecomp.equations.descriptions import MOST_STATES, require_rows
from bayesdecomp.errors import DataError, SpecificationError, warn
from bayesdecomp.measures.margins import rake
from bayesdecomp.runtime.arrays import Array, encode
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Moved, Population, codes_in
from bayesdecomp.simulation.processes.characteristics import Mover, shared_cells
from bayesdecomp.simulation.processes.paying import usable_weights
from bayesdecomp.simulation.world import Process, World
from bayesdecomp.specification import as_list
from bayesdecomp.survey.sample import Sample

# A pairing that the other period never shows counts as this much of one couple, so that no weight is zero.
UNSEEN = 0.5
LARGE_UNMATCHED_SHARE = 0.01


@dataclass(frozen=True, kw_only=True)
class Pairing(Mover):
    """Reweight couples so that the partners' values of a column have the other period's odds ratios.

    Each side keeps its own distribution of the column, and each couple keeps its members and incomes. A couple
    is a household's head and spouse.

    Parameters
    ----------
    column
        What partners are paired on, with a few values.
    cells
        Columns of the head's row. Each of their cells has its own odds ratios.
    where
        A condition on the head's row, for the couples that are reweighted. By default all are.
    per_household
        Must stay False, since partners have their own values.
    sides
        A column that tells partners apart, such as "female". By default the sides are head and spouse.

    Examples
    --------
    >>> pairing = Pairing("degree", sides="female")
    """

    sides: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.per_household:
            raise SpecificationError("Pairing compares two partners' own values, so it cannot be per_household.")

    def require(self, sample: Sample, among: Array | None = None) -> Array:
        homes = sample.households
        if homes is None or homes.head is None or homes.spouse is None:
            raise SpecificationError("Pairing needs a HouseholdModel with both `head` and `spouse`.")
        is_head, spouse = homes.row_of("head") == np.arange(len(sample)), homes.row_of("spouse")
        sample.refuse(is_head & (spouse == homes.row_of("head")), "The head is also the spouse in", "Check `spouse`.")
        heads = super().require(sample, is_head & (spouse >= 0))
        partners = heads | np.isin(np.arange(len(sample)), spouse[heads])
        sample.require([self.column, *as_list(self.sides)], partners)
        return heads

    def process(self, name: str, sample: Sample, covered: Array) -> Process:
        return Matching(self, name, sample, covered)


class Matching(Process):
    """It writes no column. If other factors have moved the column, it still sets the odds ratios."""

    def __init__(self, mover: Pairing, name: str, sample: Sample, covered: Array) -> None:
        require_rows(name, covered)
        assert sample.households is not None
        self.mover, self.factors, self.channel, self.writes = mover, (name,), name, {}
        self.heads = np.flatnonzero(covered)
        self.partners = np.array([self.heads, sample.households.row_of("spouse")[self.heads]])
        if mover.sides is not None:
            side = encode(sample[mover.sides])[0][self.partners]
            self.partners = np.where(side[0] > side[1], self.partners[::-1], self.partners)
        self.period = sample.period[self.heads]
        self.cell = shared_cells(sample, self.heads, as_list(mover.cells), name)
        self.levels = encode(sample[mover.column])[1]
        if len(self.levels) > MOST_STATES:
            raise DataError(
                f"{name} pairs {len(self.levels):,} values of {mover.column!r}; the limit is {MOST_STATES}. Group them."
            )
        self.shape = (int(self.cell.max()) + 1, len(self.levels), len(self.levels))
        self._warn_of_gaps(name, sample)

    def _warn_of_gaps(self, name: str, sample: Sample) -> None:
        codes = codes_in(sample[self.mover.column], self.levels)[self.partners]
        kind, weight = np.ravel_multi_index((self.cell, *codes), self.shape), sample.weight[self.heads]
        for period, label in enumerate(sample.periods):
            own = self.period == period
            share = np.average(~np.isin(kind[~own], kind[own]), weights=weight[~own]) if not own.all() else 0
            if share > LARGE_UNMATCHED_SHARE:
                warn(
                    sample.notes,
                    f"{share:.1%} of the other periods' couples have a pairing that {label} lacks, so {name} cannot "
                    f"reweight to it. Use fewer values of {self.mover.column!r}, or coarser cells.",
                )

    def write(self, world: World, column: str, previous: Node | None) -> Node | None:
        return None

    def reweight(self, world: World) -> Node | None:
        moved = world.moved([self.mover.column], self.channel)
        if moved is None and not world.switched(self.channel):
            return None
        donor = world.of_side(world.side(self.channel))
        own, other = (side.apply(Couples, self, side.population) for side in (world, donor))
        pattern = donor.apply(other.pattern, donor.weights())
        return world.apply(own.ratios, pattern, world.weights(), moved)


class Couples:
    """One population's couples. A couple's kind is its place in the table of (cell, one side, other side)."""

    def __init__(self, process: Matching, population: Population) -> None:
        self.process, self.population = process, population
        own = process.period == population.period
        self.heads, self.cell = population.position[process.heads[own]], process.cell[own]
        self.partners = population.position[process.partners[:, own]]
        self.kind = self._kinds(None)

    def _kinds(self, moved: Moved) -> Array:
        process, name = self.process, self.process.mover.column
        try:
            codes = codes_in(self.population.read([name], moved, self.partners.ravel())[name], process.levels)
        except ValueError:
            raise SpecificationError(
                f"Another factor gives {name!r} values that the survey lacks, so {process.channel} cannot pair "
                "them. Move it with Ordered, Choice or RankMatch."
            ) from None
        return np.ravel_multi_index((self.cell, *codes.reshape(2, -1)), process.shape)

    def _table(self, kind: Array, drawn: Array) -> Array:
        weights = usable_weights(drawn[self.heads], self.population.weight[self.heads], kind)
        return np.bincount(kind, weights, np.prod(self.process.shape)).reshape(self.process.shape)

    def pattern(self, drawn: Array) -> Array:
        """The observed table, whose odds ratios others borrow."""
        table = self._table(self.kind, drawn)
        return np.where(table > 0, table, UNSEEN * self.population.weight[self.heads].mean())

    def ratios(self, pattern: Array, drawn: Array, moved: Moved) -> Array:
        """A factor on every row's weight."""
        kind, homes = self.kind if moved is None else self._kinds(moved), self.population.households
        assert homes is not None
        table = self._table(kind, drawn)
        wanted = rake(pattern * (table > 0), table.sum(axis=2), table.sum(axis=1))
        of_household = np.ones(homes.count)
        of_household[homes.code[self.heads]] = wanted.ravel()[kind] / table.ravel()[kind]
        return of_household[homes.code]
