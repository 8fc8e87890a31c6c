"""One period's Pareto tail: where it starts, its posterior under each draw's weights, and the incomes it gives."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from bayesdecomp.equations.tail import ParetoTail, reaches
from bayesdecomp.equations.widening import prior_width
from bayesdecomp.errors import DataError, listing
from bayesdecomp.inference.tail_grid import GridPosterior, excess_at
from bayesdecomp.inference.tail_slices import LEAST_ABOVE, shuffled_ties, sliced
from bayesdecomp.inference.tail_window import is_cut_off, overdispersion, threshold_of
from bayesdecomp.measures.moments import moment_needed
from bayesdecomp.measures.ordering import sort_order
from bayesdecomp.measures.statistics import Statistic
from bayesdecomp.runtime.arrays import Array, combine, stream
from bayesdecomp.survey.sample import Sample

LEAST_INCOMES, LEAST_DISTINCT = 10, 3
# The shape below a code says only so much about the shape above it, however many incomes show it.
MOST_BELOW_A_CODE = 500
# Where `pieces` divides the slices, so that the inequality among the very richest is not averaged away.
CUTS = 0.5 ** np.arange(19.0, 0, -1)
# Weights are skewed, and one large multiplier must not carry the shape beyond its posterior.
LARGEST_SCORE = 3.5
CHECKED_PERCENTS = (25, 50, 75, 90)
BEYOND_CHANCE, MATERIAL, NOTABLE_CHANCE = 0.001, 0.1, 0.01


class Pieces(NamedTuple):
    """Incomes divided into parts. Each has its income's `position` in `Tail.at`, and a `fraction` of its weight."""

    position: Array
    fraction: Array
    amount: Array
    parameters: tuple[float, float]  # the shape and scale that gave them


class Tail:
    """The tail of the `amounts` of some of one period's `rows`. All money is the data's own.

    `codes` are the rows' top codes. Rows with one `owner` hold one and the same income. Only capped incomes change
    without `redraw`, or where codes have `cut_off` the top. A draw replaces the amounts at the positions `at`, of which
    `capped` are top-coded, by no less than their `least`.

    The incomes are not sampled from the tail, which would add the noise of a second survey. Each stands for a slice
    of it, as wide as the income's weight in that draw, and takes the slice's mean.
    """

    def __init__(
        self,
        description: ParetoTail,
        sample: Sample,
        period: int,
        rows: Array,
        amounts: Array,
        codes: Array | None = None,
        *,
        name: str,
        redraw: bool = True,
        owner: Array | None = None,
    ) -> None:
        self.period, self.name = period, name
        self.prior = description.shape[0], description.shape[1] * prior_width()
        self.label = sample.periods[period]
        codes = np.full(len(rows), np.inf) if codes is None else codes
        income, first = combine([np.arange(len(rows)) if owner is None else owner], len(rows))
        # Members share their incomes, so one with a small weight must not be given a slice too thin for the others'.
        homes = sample.households
        own = sample.weight if homes is None else (homes.total(sample.weight) / np.bincount(homes.code))[homes.code]
        weight, codes, counted = np.bincount(income, own[rows]), codes[first], amounts[first] > 0
        capped = counted & reaches(amounts[first], codes)
        values, unit = np.where(capped, codes, amounts[first]), sample.units(rows[first], period)
        self.threshold = threshold_of(description, self.label, values[counted], capped[counted], weight[counted])
        inside = counted & np.where(capped, values >= self.threshold, values > self.threshold)
        self._require_enough(sample, rows[first], values, inside & ~capped, counted, capped)
        self.size, self.share = int(inside.sum()), float(weight[inside].sum() / weight[counted].sum())
        self._observed = values[inside], capped[inside], weight[inside]
        self.cut_off = is_cut_off(values[counted], capped[counted])
        # Below a code the incomes are bounded, and drawing their weights serves them better than any formula.
        self.redraw = redraw and not self.cut_off
        self._fit(sample, unit[inside])

        changed = np.flatnonzero(capped | (inside & self.redraw))
        self.at = np.flatnonzero(np.isin(income, changed))
        self.capped = capped[income[self.at]]
        self._income = np.searchsorted(changed, income[self.at])
        self._first = np.searchsorted(self.at, first[changed])
        self._values, self._weight, self._unit = values[changed], weight[changed], unit[changed]
        self._high, self._low = (np.flatnonzero((capped & side)[changed]) for side in (inside, ~inside))
        self._floor = np.where(capped[changed], self._values, self.threshold)
        self.least = self._floor[self._income]
        self._threshold_each = np.full(len(changed), self.threshold)
        self._order = np.argsort(-self._values, kind="stable")
        # Unless one code lies above all else, sorting the recorded amounts does not give the order of the true ones.
        self._interleaved = bool(len(self._low) or (self._values[self._high] < self._values.max(initial=0)).any())
        self.is_random = bool(capped.any() or len(np.unique(self._values)) < len(changed))
        self._body = (
            _survival(values[counted], capped[counted], weight[counted], self.threshold) if len(self._low) else None
        )

    def _require_enough(
        self, sample: Sample, rows: Array, values: Array, seen: Array, counted: Array, capped: Array
    ) -> None:
        distinct = len(np.unique(values[seen]))
        if seen.sum() >= LEAST_INCOMES and distinct >= LEAST_DISTINCT:
            return
        found = f"{sample.describe(rows[seen])}, with {distinct} different" if seen.any() else "none"
        above = f" Above {self.threshold:.6g} it has {found}." * bool(np.isfinite(self.threshold))
        raise DataError(
            f"There are too few incomes for a tail of {self.name!r} in {self.label}: {counted.sum():,} are positive, "
            f"of which {capped.sum():,} are capped. It needs {LEAST_INCOMES} uncapped ones, with {LEAST_DISTINCT} "
            f"different amounts.{above} Lower the threshold, as in tail=ParetoTail(share=0.3); merge periods or "
            "segments; or do without `tail` and `top_code`."
        )

    def _fit(self, sample: Sample, unit: Array) -> None:
        """The likelihood is worth as many incomes as the weights and the design leave, and moves with the weights."""
        (values, capped, weight), design = self._observed, sample.designs[self.period]
        self._units, member = np.unique(unit, return_inverse=True)

        def fitted(size: float) -> tuple[Array, float]:
            self.effective_size = size
            self.grid = GridPosterior(values - self.threshold, capped, weight * size / weight.sum(), self.prior)
            influence = self.grid.influence()
            totals = np.zeros((design.units, 2))
            np.add.at(totals, self._units[member], influence)
            contrasts = design.contrasts(totals)
            self._influence = totals[self._units]
            return contrasts.T @ contrasts, float((influence**2).sum())

        variance, independent = fitted(weight.sum() ** 2 / (weight @ weight))
        if (effect := np.trace(variance) / independent) > 1.05:
            variance, _ = fitted(self.effective_size / effect)
        if self.cut_off:
            size = self.effective_size
            spread = overdispersion(values, capped, weight * size / weight.sum(), self.threshold, *self.centre)
            if (worth := min(max(size / spread, LEAST_INCOMES), MOST_BELOW_A_CODE)) < size:
                variance, _ = fitted(worth)
        # The weights explain part of each parameter's variance. Fresh noise supplies the rest, such as the prior's.
        explained, axes = np.linalg.eigh(variance)
        self._influence = self._influence @ (axes / np.sqrt(np.maximum(explained, 1))) @ axes.T
        self._rest = (axes * np.sqrt(1 - explained.clip(0, 1))) @ axes.T

    def parameters(self, seed: int, number: int, multipliers: Array | None) -> tuple[float, float]:
        """The shape and scale in the draw with this `number`. Without `multipliers` the weights do not vary."""
        return self._parameters(self._generator(seed, number), multipliers)

    def _generator(self, seed: int, number: int) -> np.random.Generator:
        return stream(seed, "tail", self.name, self.period, number)

    def _parameters(self, generator: np.random.Generator, multipliers: Array | None) -> tuple[float, float]:
        normal = generator.standard_normal(2)
        if multipliers is not None:
            normal = (multipliers[self._units] - 1) @ self._influence + self._rest @ normal
        return self.grid.at(np.minimum(np.maximum(normal, -LARGEST_SCORE), LARGEST_SCORE))

    def draw(self, seed: int, number: int, multipliers: Array | None, ranking: Array | None = None) -> Array:
        """The amounts at `at` in one draw. Capped incomes are in random order, or in that of their `ranking`."""
        generator = self._generator(seed, number)
        parameters = self._parameters(generator, multipliers)
        return self._amounts(self._slices(generator, parameters, multipliers, ranking, CUTS[:0]))

    def central(self, seed: int, number: int, ranking: Array | None = None) -> Array:
        """As `draw`, at the survey's own weights and the central parameters."""
        return self._amounts(self._slices(self._generator(seed, number), self.centre, None, ranking, CUTS[:0]))

    def pieces(
        self, seed: int, number: int, multipliers: Array | None, held: Literal["weights", "all"] | None = None
    ) -> Pieces:
        """As `draw`, with the richest incomes divided. An owner's income is at its first position.

        The slices can be `held` at the survey's own weights, and with them the parameters at their centre.
        """
        generator = self._generator(seed, number)
        parameters = self.centre if held == "all" else self._parameters(generator, multipliers)
        income, fraction, amount = self._slices(generator, parameters, None if held else multipliers, None, CUTS)
        return Pieces(self._first[income], fraction, amount, parameters)

    @property
    def centre(self) -> tuple[float, float]:
        """The median shape, and the median scale that goes with it."""
        return self.grid.at(np.zeros(2))

    def _amounts(self, slices: tuple[Array, Array, Array]) -> Array:
        amounts = np.empty(len(self._values))
        amounts[slices[0]] = slices[2]
        return amounts[self._income]

    def _slices(
        self,
        generator: np.random.Generator,
        parameters: tuple[float, float],
        multipliers: Array | None,
        ranking: Array | None,
        cuts: Array,
    ) -> tuple[Array, Array, Array]:
        """From the richest down: positions among the incomes that change, fractions of their weights, and amounts."""
        (shape, scale), threshold = parameters, self.threshold
        weight = self._weight if multipliers is None else self._weight * multipliers[self._unit]
        order = (
            shuffled_ties(self._order, self._values, generator.random(len(weight))) if self.is_random else self._order
        )
        values, below = self._values, self._low[:0]
        if len(self._low):
            values = values.copy()
            values[self._low] = self._above_low_codes(generator, parameters, ranking)
            below = self._low[(values[self._low] <= threshold) | (not self.redraw)]
        if self._interleaved or ranking is not None:
            high = generator.permutation(self._high)
            high = high if ranking is None else high[sort_order(-ranking[self._first[high]])]
            if self.redraw:  # the capped incomes are completed only to find their places among the others
                values = values.copy()
                values[high] = sliced(high, weight, values, values, threshold, shape, scale, CUTS[:0])[2]
                order = order[sort_order(-values[order])][: len(order) - len(below)]
            else:
                order = high
        start = self._threshold_each if self.redraw else self._floor
        income, fraction, amount = sliced(order, weight, start, self._floor, threshold, shape, scale, cuts)
        if not len(below):
            return income, fraction, amount
        return np.r_[income, below], np.r_[fraction, np.ones(len(below))], np.r_[amount, values[below]]

    def _above_low_codes(
        self, generator: np.random.Generator, parameters: tuple[float, float], ranking: Array | None
    ) -> Array:
        """Incomes capped below the threshold come from the observed ones above their code, or from the tail."""
        assert self._body is not None
        (values, above), count, (shape, scale) = self._body, len(self._low), parameters
        places = (
            generator.permutation(count) if ranking is None else (-ranking[self._first[self._low]]).argsort().argsort()
        )
        reached = above[np.searchsorted(values, self._values[self._low])]
        share = reached * (places + generator.random(count)) / count
        within = self.threshold + scale * excess_at((share / above[-1]).clip(LEAST_ABOVE, 1), shape)
        observed = np.append(values, self.threshold)[np.searchsorted(-above, -share) - 1]
        return np.maximum(np.where(share <= above[-1], within, observed), self._values[self._low])

    def note(self) -> str:
        """States the threshold, the prior and the shape."""
        low, high = (self.grid.at(np.array([special.ndtri(level), 0]))[0] for level in (0.05, 0.95))
        what = "Each draw replaces them all" if self.redraw else "Each draw completes the capped ones from it"
        return (
            f"The Pareto tail of {self.name!r} in {self.label} holds the {self.size:,} incomes above "
            f"{self.threshold:.6g} ({self.share:.1%} of positive incomes, by weight), of which "
            f"{self._observed[1].sum():,} are top-coded. Given weights, design and fit they count as "
            f"{self.effective_size:,.0f}. Its shape is {self.centre[0]:.2f} (90%: {low:.2f} to "
            f"{high:.2f}) under a normal({self.prior[0]:g}, {self.prior[1]:g}) prior. {what}."
        )

    def comparison(self, draws: int, seed: int) -> tuple[list[str], Array, Array]:
        """Names of some statistics of the tail, their observed values, and predictions of them (draws, statistics)."""
        (values, capped, weight), generator = self._observed, stream(seed, "tail check", self.name, self.period)
        shape, scale = np.array([self.grid.at(normal) for normal in generator.standard_normal((draws, 2))]).T[..., None]
        code, order, size = values[capped].min(initial=np.inf), np.argsort(values), self.effective_size
        reached = weight[order].cumsum() / weight.sum()
        quantiles = {percent: values[order][np.searchsorted(reached, percent / 100)] for percent in CHECKED_PERCENTS}
        quantiles = {percent: value for percent, value in quantiles.items() if value < code}
        # The share that lies above a sample's quantile has a beta distribution.
        levels = np.array(list(quantiles)) / 100
        above = generator.beta((1 - levels) * size + 0.5, levels * size + 0.5, (draws, len(levels)))
        predicted = np.minimum(self.threshold + scale * excess_at(above, shape), code)
        if capped.any():
            chance = special.inv_boxcox(-(code - self.threshold) / scale, -shape)
            last = generator.binomial(count := max(round(size), 1), np.nan_to_num(chance)) / count
            name, seen = "tail share at the top code", weight[values >= code].sum() / weight.sum()
        else:
            last = np.log(self.threshold + scale * excess_at(generator.beta(1, self.size, (draws, 1)), shape))
            name, seen = "tail log of the largest", np.log(values.max())
        names = [f"tail p{percent}" for percent in quantiles]
        return [*names, name], np.array([*quantiles.values(), seen]), np.hstack([predicted, last])

    def misfit(self) -> str | None:
        """A warning if the incomes are far from what the tail predicts, by more than chance and by enough to matter."""
        names, observed, predicted = self.comparison(200, 0)
        gap = np.abs(observed - np.median(predicted, axis=0))
        far = (gap > 4.5 * predicted.std(axis=0)) & (
            gap > MATERIAL * np.where(["log" in n for n in names], 1, observed)
        )
        if not far.any():
            return None
        return (
            f"A Pareto tail does not fit the top of {self.name!r} in {self.label}: see "
            f"{listing(np.array(names)[far].tolist())} in check(). Look for heaps, or for a code such as 999999 among "
            "the amounts, and compare results under another threshold, as in tail=ParetoTail(share=0.05)."
        )


def tail_priors(tails: Iterable[Tail]) -> dict[str, list[str | float]]:
    """The rows that tails add to a fit's table of priors, by column. Empty if there are none."""
    rows = [(f"tail of {tail.name} in {tail.label}", "shape", "normal", *tail.prior) for tail in tails]
    columns = ("equation", "parameter", "distribution", "mean", "sd")
    return {name: [row[place] for row in rows] for place, name in enumerate(columns) if rows}


def infinite_moment_note(statistics: Iterable[Statistic], tails: Sequence[Tail]) -> str | None:
    """One note if the tails' posteriors give weight to shapes under which some of these statistics do not exist."""
    found: dict[float, list[str]] = {}
    for statistic in statistics:
        found.setdefault(moment_needed(statistic), []).append(statistic.name)
    sentences = []
    for order, names in sorted(found.items()):
        chances = [(tail.grid.chance_of_shape_above(1 / order), tail.label) for tail in tails if order]
        if notable := [f"{chance:.0%} in {label}" for chance, label in chances if chance >= NOTABLE_CHANCE]:
            moment = {1: "mean", 2: "variance"}.get(int(order) if order % 1 == 0 else 0, f"moment of order {order:g}")
            sentences.append(
                f"The Pareto tail has an infinite {moment}, which {listing(names)} cannot do without, with a posterior "
                f"probability of {', '.join(notable)}."
            )
    cure = (
        " Draws stay finite only because the tail's richest millionth is left off, so do not report their mean or sd, "
        "nor an upper limit beyond that probability. Use a statistic that weighs the top less, such as a quantile "
        "ratio, or a prior that you can defend: tail=ParetoTail(shape=(mean, sd))."
    )
    return " ".join(sentences) + cure if sentences else None


def _survival(values: Array, capped: Array, weight: Array, threshold: float) -> tuple[Array, Array]:
    """The uncapped incomes up to the threshold, and the share at or above each, then above all (Kaplan and Meier)."""
    order = np.lexsort((~capped, values))
    hazard = weight[order] / weight[order][::-1].cumsum()[::-1]
    kept = ~capped[order] & (values[order] <= threshold)
    return values[order][kept], np.append(1, np.cumprod(1 - hazard[kept]))
