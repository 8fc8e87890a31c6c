"""Each cell against its data: the rows of `check()`, and the notes that a fit gives by itself.

Correlated effects are kept as a draw gives them, since their variances are the components, and residuals are drawn
anew. Independent effects are drawn anew too, which tests their independence. Fixed effects predict no variances, so
only their residuals are compared with normal ones. Slopes and the residual variance are compared with those of plain
two-way least squares, which assumes nothing about the effects.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from bayesdecomp.errors import warn
from bayesdecomp.measures.distribution import Distribution
from bayesdecomp.measures.heaps import top_heap_note
from bayesdecomp.methods.base.binned import Bins, averaging, spaced
from bayesdecomp.methods.matching.sorting.crossing import FIXED_EFFECTS
from bayesdecomp.methods.matching.sorting.estimation import Estimation
from bayesdecomp.methods.matching.sorting.fixed_effects import FixedEffects
from bayesdecomp.methods.matching.sorting.network import Matches, Network
from bayesdecomp.methods.matching.sorting.slopes import Slopes
from bayesdecomp.methods.matching.sorting.sparse_likelihood import SparseLikelihood
from bayesdecomp.methods.matching.sorting.study import Cell, Study
from bayesdecomp.methods.matching.sorting.two_way import TwoWay
from bayesdecomp.results import checks
from bayesdecomp.runtime.arrays import Array, combine, stream

# The automatic check simulates about this many outcomes a cell.
BUDGET, FEWEST_DRAWS, MOST_DRAWS = 500_000, 10, 50
# Gaps below these hardly move a component, however clearly a large sample shows them.
LEAST_SHARE, LEAST_SKEWNESS, LEAST_FAN = 0.015, 1.0, 1.6
LEAST_SLOPE, LEAST_SPELL_FAN = 0.02, 1.25  # the former in sds of the outcome for one of the covariate
LEAST_PAIRS, LEAST_LIKENESS = 30, 0.05
COVARIANCE, SKEWNESS, SPREAD = "covariance", "skewness", "sd of residuals"
SLOPE, RESIDUAL, BY_WEIGHT = "slope within both sides", "residual variance", "sd of residuals by weight"
LIKENESS = "correlation of stayers' means"
THIRDS = ("lowest third", "middle third", "highest third")
Rows = dict[tuple[str, str], float]  # by cell and statistic


class _Pairs:
    """Mean products over the pairs of rows that share some of their household, school and community."""

    def __init__(self, network: Network, weight: Array, levels: list[str]) -> None:
        first, second = levels[:2]
        self.root = np.sqrt(weight)
        self.codes = [combine([network.first, network.second], len(weight))[0], network.first, network.second]
        kinds = {f"same {first} and {second}": [1, 0, 0], f"same {first} only": [-1, 1, 0]}
        kinds[f"same {second} only"] = [-1, 0, 1]
        if network.community is not None:
            self.codes.append(network.community)
            kinds = {name: [*signs, 0] for name, signs in kinds.items()} | {f"same {levels[2]} only": [1, -1, -1, 1]}
        counts = self._sums(np.ones(len(weight))) / 2
        self.kinds = {name: signs for name, signs in kinds.items() if counts @ signs >= LEAST_PAIRS}
        self.totals = self._sums(self.root)

    def _sums(self, values: Array) -> Array:
        return np.array([(np.bincount(code, values) ** 2).sum() for code in self.codes]) - values @ values

    def __call__(self, values: Array) -> Rows:
        sums = self._sums(values * self.root)
        found = {name: float(sums @ signs / (self.totals @ signs)) for name, signs in self.kinds.items()}
        if len(found) == len(self.codes):  # zero if the effects are independent and add
            found["same pair, less each side's own"] = float(np.dot([*found.values()], [1, -1, -1, 1][: len(found)]))
        return {(name, COVARIANCE): value for name, value in found.items()}


class _Linked:
    """How alike the schools of one bridge are, in the mean of their other households: those with a single school.

    The likelihood for networks takes a school's effect and composition to be unrelated to its links. If so, dealing
    the means anew among a community's schools changes nothing.
    """

    def __init__(self, network: Network, matches: Matches, left: Array, levels: list[str]) -> None:
        self.key = f"same {levels[0]}, different {levels[1]}", LIKENESS
        stays = ~matches.is_bridge[matches.code]
        known, first, code = np.unique(network.second[stays], return_index=True, return_inverse=True)
        self.means = np.bincount(code, left[stays]) / np.bincount(code)
        self.community = 0 * known if network.community is None else network.community[stays][first]
        home, school = matches.network.first, matches.network.second
        kept = np.isin(school, known)
        kept &= np.bincount(home, kept)[home] > 1
        self.home, self.school = home[kept], known.searchsorted(school[kept])
        self.others = np.bincount(self.home)[self.home] - 1

    def __call__(self, generator: np.random.Generator | None = None) -> Rows:
        """With a generator, after dealing anew."""
        if len(self.home) < 2 * LEAST_PAIRS:
            return {}
        means = self.means.copy()
        if generator is not None:
            dealt = np.lexsort((generator.random(len(means)), self.community))
            means[np.argsort(self.community)] = self.means[dealt]
        own = means[self.school] - means[self.school].mean()
        others = (np.bincount(self.home, own)[self.home] - own) / self.others
        return {self.key: float(own @ others / max(own @ own, 1e-300))}


def _shape(cell: str, values: Array, weight: Array) -> Rows:
    squares = values * values
    variance = max(weight @ squares / weight.sum(), 1e-300)
    third, fourth = (weight * squares @ power / weight.sum() for power in (values, squares))
    return {(cell, SKEWNESS): third / variance**1.5, (cell, "excess kurtosis"): fourth / variance**2 - 3}


def _spreads(residual: Array, prediction: Array, weight: Array) -> Rows:
    third = np.quantile(prediction, [1 / 3, 2 / 3]).searchsorted(prediction)
    squares, totals = (np.bincount(third, values, 3) for values in (weight * residual**2, weight))
    spreads = np.sqrt(squares / np.where(totals > 0, totals, np.nan))
    return {(f"{name} of predictions", SPREAD): value for name, value in zip(THIRDS, spreads, strict=True)}


class _LeastSquares:
    """What two-way least squares finds in an outcome: slopes, and residuals' variance overall and by a row's weight."""

    def __init__(self, study: Study, cell: Cell, two_way: TwoWay) -> None:
        weight, self.two_way, self.terms = cell.fitted.weight, two_way, study.columns
        self.design = study.design[cell.rows]
        self.design = self.design - np.r_[0, weight @ self.design[:, 1:] / weight.sum()]
        self.slopes = Slopes(two_way, self.design, study.outcome[cell.rows], np.arange(len(self.terms)) > 0)
        self.weight = weight / weight.mean()
        bins = [Bins.of("weight", np.round(self.weight, 6), ranges=4, most_values=4)] * bool(np.ptp(weight) > 0)
        labels, self.by_weight = averaging(bins, np.ones(len(weight)))
        self.weights = labels["cell"]

    def __call__(self, outcome: Array) -> tuple[Rows, Array]:
        """And the residuals."""
        slopes = self.slopes.of(outcome)
        left = self.two_way.residuals((outcome - self.design @ slopes)[:, None])[:, 0]
        found = {(self.terms[n], SLOPE): slopes[n] for n in np.flatnonzero(~self.slopes.is_pooled)}
        if self.two_way.freedom > 0:
            found["less both effects", RESIDUAL] = self.weight @ left**2 / self.slopes.freedom
            spreads = np.sqrt(self.by_weight @ left**2)
            found |= {(label, BY_WEIGHT): value for label, value in zip(self.weights, spreads, strict=True)}
        return found, left

    def beside_pooled(self, draws: Array, generator: np.random.Generator) -> Rows:
        """Slopes that pooled ones predict. Both come from the same rows, so their gap varies less than either does
        (Hausman, 1978), and new rows would hide it.
        """
        slopes, pooled = self.slopes, draws[:, : len(self.terms)]
        own = np.diag(slopes.directions @ slopes.covariance @ slopes.directions.T)
        found = generator.normal(pooled.mean(axis=0), np.sqrt(np.maximum(own - pooled.var(axis=0), own / 8)))
        return {(self.terms[n], SLOPE): found[n] for n in np.flatnonzero(~slopes.is_pooled)}


def _of_likelihood(estimation: Estimation, cell: Cell, count: int, generator: np.random.Generator) -> Iterator[Rows]:
    """The data's statistics, then those of each prediction."""
    study, likelihood = estimation.study, cell.likelihood
    network, weight, design = likelihood.network, likelihood.weight, likelihood.columns[:, :-1]
    draws, terms = likelihood.expand(np.concatenate(estimation.raw[cell])), likelihood.count
    least_squares = _LeastSquares(study, cell, TwoWay(network, weight))
    explained, pairs = design @ draws.mean(axis=0)[:terms], _Pairs(network, weight, study.levels)
    labels, means = averaging([Bins.of(n, study.sample[n][cell.rows]) for n in study.model.parsed.columns], weight)
    size = likelihood.size[network.first]
    shared = np.flatnonzero(size > 1)

    def statistics(outcome: Array) -> Rows:
        left = outcome - explained
        left -= weight @ left / weight.sum()
        usual = np.bincount(network.first, left)[network.first] / size
        # Under the model a household's contrasts are independent of its mean, so that may predict their spread.
        within = (left - usual)[shared] * np.sqrt(size[shared] / (size[shared] - 1))
        found = {("each row with itself", COVARIANCE): weight @ left**2 / weight.sum()} | pairs(left)
        found |= _shape("less covariates", left, weight) | _shape(f"within {study.levels[0]}", within, weight[shared])
        found |= _spreads(within, (explained + usual)[shared], weight[shared]) | least_squares(outcome)[0]
        return found | dict(
            zip(zip(*labels.values(), strict=True), means @ outcome + likelihood.means[-1], strict=True)
        )

    linked = None
    if isinstance(likelihood, SparseLikelihood) and likelihood.correlated:
        linked = _Linked(network, likelihood.matches, likelihood.columns[:, -1] - explained, study.levels)
    yield statistics(likelihood.columns[:, -1]) | (linked() if linked else {})
    for draw in spaced(draws, count):
        home_sd, school_sd, _, community_sd = draw[terms:][:4]
        if likelihood.correlated:
            home, school, community = likelihood.draw_effects(draw, generator)
        else:
            levels = (home_sd, network.first), (school_sd, network.second), (community_sd, network.block)
            home, school, community = (generator.normal(0, sd, code.max() + 1) for sd, code in levels)
        effects = home[network.first] + school[network.second] + community[network.block]
        found = statistics(design @ draw[:terms] + effects + likelihood.draw_residuals(draw, generator))
        found |= linked(generator) if linked else {}
        yield found | (least_squares.beside_pooled(draws, generator) if likelihood.is_pooled.all() else {})


def _of_fixed_effects(study: Study, cell: Cell, count: int, generator: np.random.Generator) -> Iterator[Rows]:
    """Errors are normal and alike, except that the leave-out estimator allows each row its own size."""
    fitted = cell.fitted
    assert isinstance(fitted, FixedEffects)
    weight, prediction = fitted.weight, fitted.outcome - fitted.residual
    least_squares, plain = _LeastSquares(study, cell, fitted.two_way), np.sqrt(fitted.noise / fitted.length)
    plain /= np.sqrt(np.mean(weight / fitted.length))
    bins = [Bins.of(name, study.sample[name][cell.rows]) for name in study.model.parsed.columns]
    labels, means = averaging(bins, weight, "mean residual")

    def statistics(outcome: Array) -> Rows:
        found, left = least_squares(outcome)
        found |= _shape("less both effects", left, weight) | _spreads(left, prediction, weight)
        return found | dict(zip(zip(*labels.values(), strict=True), means @ left, strict=True))

    yield statistics(fitted.outcome)
    for _ in range(count):
        robust = study.model.estimator == "leave_out"
        yield statistics(prediction + (fitted.draw_errors(generator) if robust else generator.normal(0, plain)))


def _compare(estimation: Estimation, cell: Cell, count: int, seed: int) -> pd.DataFrame:
    generator = stream(seed, "check", cell.name)
    if isinstance(cell.fitted, FixedEffects):
        observed, *predicted = _of_fixed_effects(estimation.study, cell, count, generator)
    else:
        observed, *predicted = _of_likelihood(estimation, cell, count, generator)
    keys = [key for key, value in observed.items() if np.isfinite(value)]
    study = estimation.study
    segment = study.segments[study.cells.index(cell) % len(study.segments)]
    labels: dict[str, Hashable | list[str]] = {"period": study.sample.periods[cell.period], "segment": segment}
    labels |= {"cell": [key[0] for key in keys], "statistic": [key[1] for key in keys]}
    values = np.array([[row[key] for key in keys] for row in (observed, *predicted)])
    return checks.comparison(labels, values[0], values[1:])


def compare(estimation: Estimation, draws: int, seed: int) -> pd.DataFrame:
    """For each period and segment."""
    return pd.concat([_compare(estimation, cell, draws, seed) for cell in estimation.study.cells], ignore_index=True)


SHAPE = (
    "Residuals are skewed in {}. The effects then do not add on this scale, and the components rest on a few extreme "
    "rows. Take logs of the outcome, or use its normal scores; see check()."
)
FANNING = (
    "The spread of residuals varies with the prediction in {}, which this estimator does not allow. Take logs of the "
    "outcome. If it is in logs already, compare with estimator='leave_out', which allows any spread; see check()."
)
CURVED = (
    "The formula misses a curve in {}. What it misses is counted in other components than `covariates`. Add a square "
    "or C(); see check()."
)
CORRELATED = (
    "The model misses how alike the members of a group are in {}. It assumes that the two effects are independent; "
    "use estimator='correlated', and see check()."
)
UNADDED = (
    "The model misses how alike the members of a group are in {}. It assumes that the two effects add, and an effect "
    "of the pair itself is taken for theirs. Keep one row for each pair, such as its mean, or fit unlike regions apart "
    "with `by`; see check()."
)
SLOPES = (
    "A slope differs from the one within both sides in {}, so that covariate is correlated with the effects, and its "
    "slope is biased. Use slopes='within'; see check()."
)
SPELLS = (
    "Rows with more weight have smaller residuals in {}. If they are means over longer spells, pass the lengths as "
    "`spell`, and not as the survey's weight: otherwise the effects' variances are too low. See check()."
)
LINKED = (
    "Who moves where depends on the effects in {}, which this estimator does not allow. That biases the variances and "
    "sorting, by a few percent in simulations. The intervals leave that out, so they are too narrow, the more so the "
    "larger the network. Report those of estimator='leave_out', which allows it; see check()."
)


def review(estimation: Estimation) -> None:
    """Note a top code, or else each cell's gravest misfit, which causes the rest. Links are a matter of their own."""
    study = estimation.study
    sample, model = study.sample, study.model
    observed = {cell.name: Distribution(study.outcome[cell.rows], sample.weight[cell.rows]) for cell in study.cells}
    if note := top_heap_note(model.parsed.outcome.text, observed):
        warn(sample.notes, note)
    for cell in study.cells:
        table = _compare(estimation, cell, int(np.clip(BUDGET / len(cell.rows), FEWEST_DRAWS, MOST_DRAWS)), 0)
        for fault in _misfits(table, study, cell, is_top_coded=bool(note)):
            where = f"{cell.name} ({fault[1]})"
            warn(sample.notes, fault[0].format(where), about=where)


def _misfits(table: pd.DataFrame, study: Study, cell: Cell, *, is_top_coded: bool) -> Iterator[tuple[str, str]]:
    gap = (table["observed"] - table["fitted"]).abs()
    table = table.assign(clear=gap * (checks.distance(table) > checks.BEYOND_CHANCE))
    if not is_top_coded and (fault := _gravest(table, study, cell)):
        yield fault
    for _, row in table[(table["statistic"] == LIKENESS) & (table["clear"] > LEAST_LIKENESS)].iterrows():
        yield LINKED, _described(row)


def _described(row: pd.Series) -> str:
    return f"{row['statistic']}, {row['cell']}: {row['observed']:.3g} against {row['fitted']:.3g} predicted"


def _gravest(table: pd.DataFrame, study: Study, cell: Cell) -> tuple[str, str] | None:
    variance, estimator = float(study.outcome[cell.rows].var()), study.model.estimator
    parts = {str(name): part for name, part in table.groupby("statistic", sort=False)}

    def worst(name: str, least: float) -> str | None:
        if name not in parts or parts[name]["clear"].max() <= least:
            return None
        return _described(parts[name].nlargest(1, "clear").iloc[0])

    def fan(name: str) -> Array:
        return (parts[name]["observed"] / parts[name]["fitted"]).to_numpy()

    fans = estimator != "leave_out" and np.nanmax(fan(SPREAD)) > LEAST_FAN * np.nanmin(fan(SPREAD))
    if found := worst(SKEWNESS, LEAST_SKEWNESS):
        return SHAPE, found
    if fans and (found := worst(SPREAD, 0)):
        return FANNING, found
    if SLOPE in parts:
        spreads = dict(zip(study.columns, study.design[cell.rows].std(axis=0), strict=True))
        parts[SLOPE] = parts[SLOPE].assign(clear=parts[SLOPE]["clear"] * parts[SLOPE]["cell"].map(spreads))
        if found := worst(SLOPE, LEAST_SLOPE * variance**0.5):
            return SLOPES, found
    unweighted = BY_WEIGHT in parts and study.model.spell is None and estimator not in FIXED_EFFECTS
    if unweighted and fan(BY_WEIGHT)[0] > LEAST_SPELL_FAN * fan(BY_WEIGHT)[-1] and (found := worst(BY_WEIGHT, 0)):
        return SPELLS, found
    for name in (name for name in parts if name.startswith(("mean by", "mean residual by"))):
        if (parts[name]["clear"] ** 2).mean() > LEAST_SHARE * variance:
            return CURVED, str(worst(name, 0))
    if found := worst(COVARIANCE, LEAST_SHARE * variance):
        return UNADDED if estimator == "correlated" else CORRELATED, found
    return None
