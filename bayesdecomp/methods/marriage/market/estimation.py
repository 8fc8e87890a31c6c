"""NUTS draws for each period, and their adjustment to the survey's design.

Each period is sampled twice. The stocks, from which every counterfactual starts, are fitted to the counts of households
alone, since spells and hours that the model misses would bend them. Rates and tastes come from the whole likelihood,
with stocks of its own: held at the counts, their noise would be taken for frequent acceptance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse, special

from bayesdecomp.errors import DataError
from bayesdecomp.inference.adjustment import Adjustment, Information
from bayesdecomp.inference.mode import LogDensity, Mode, find_mode, whiten
from bayesdecomp.inference.posterior import warn_of_few_units
from bayesdecomp.inference.sampling import Settings, Trace, sample
from bayesdecomp.methods.marriage.market import likelihood
from bayesdecomp.methods.marriage.market.density import Density
from bayesdecomp.methods.marriage.market.parameters import Parameters
from bayesdecomp.methods.marriage.market.totals import Period, Table
from bayesdecomp.runtime import compat
from bayesdecomp.runtime.arrays import Array, stream
from bayesdecomp.runtime.parallel import Runner, single_threaded_blas
from bayesdecomp.survey.design import Design

DIFFERENCE, RIDGE_STEP = 1e-4, 0.02  # in posterior standard deviations
PILOT_DRAWS, PILOT_TUNE = 200, 40


@dataclass(frozen=True)
class Problem:
    """One period's parameters and totals: all that a worker needs."""

    parameters: Parameters
    totals: dict[str, Array]
    power: float = 1.0  # of the likelihood
    counts_alone: bool = False  # then only the stocks' parameters move
    tilt: Array | float = 0.0  # the log-density gains this times the logistic of each of `parameters.slopes`

    @property
    def free(self) -> Array:
        return self.parameters.of_stocks | (not self.counts_alone)

    def weight(self, total: str) -> float:
        return self.power * (total.startswith("count") or not self.counts_alone)

    def density(self) -> LogDensity:
        whole = Density(self.parameters, {name: self.weight(name) * total for name, total in self.totals.items()})
        free, point = np.flatnonzero(self.free), self.parameters.mean.copy()

        def of_stocks(values: Array) -> tuple[float, Array]:
            point[free] = values
            value, gradient = whole(point)
            return value, gradient[free]

        def tilted(values: Array) -> tuple[float, Array]:
            value, gradient = whole(values)
            level = special.expit(values[self.parameters.slopes])
            gradient[self.parameters.slopes] += self.tilt * level * (1 - level)
            return value + float((self.tilt * level).sum()), gradient

        return of_stocks if self.counts_alone else tilted

    def prior_curvature(self, point: Array) -> Array:
        """Of the slopes, on the scale on which their likelihood is normal.

        On the sampler's scale a prior that pulls against the data bends the likelihood too. The design adjustment
        would find no scores to match that curvature, and narrow the draws.
        """
        prior, places = self.parameters, self.parameters.slopes
        curvature = prior.sd**-2.0
        if not self.counts_alone:
            bend = 1 - 2 * special.expit(point[places])
            curvature[places] *= (1 + (prior.mean - point)[places] * bend).clip(0)
        return curvature[self.free]


def problems_of(table: Table) -> list[Problem]:
    return [
        Problem(Parameters(table.model, table.types, period), likelihood.shaped(period.totals(), *table.sizes[:2]))
        for period in table.periods
    ]


@dataclass(frozen=True)
class _Found:
    problem: Problem
    mode: Mode

    def information(self, period: Period, design: Design) -> Information:
        """At the mode, since the mean of a curved posterior lies off its ridge.

        A row's score is its terms' slopes, so units' totals times one Jacobian give all the scores.
        """
        problem, centre, root = self.problem, self.mode.centre, self.mode.root
        prior, names = problem.parameters, [name for name in period.terms if problem.weight(name)]
        inputs = {name: x for name, x in prior.inputs.items() if name != "time_use" or not problem.counts_alone}
        point = prior.mean.copy()

        def terms(values: Array) -> Array:
            point[problem.free] = values
            found = likelihood.terms(point, inputs)
            return np.concatenate([found[name].ravel() for name in names])

        changes = np.array([terms(centre + step) - terms(centre - step) for step in DIFFERENCE * root.T])
        slopes = np.linalg.solve(root.T, changes).T * problem.power / (2 * DIFFERENCE)
        by_unit = design.sum_by_unit(period.rows, sparse.hstack([period.terms[name] for name in names], format="csr"))
        return Information(root, by_unit @ slopes, np.diag(problem.prior_curvature(centre)))

    def tempered(self, period: Period, design: Design) -> "_Found":
        """The likelihood weighted down by its mean design effect.

        The design adjustment is linear, and would pull draws off a curved ridge if it had far to move them.
        """
        part = self.information(period, design)
        from_data = len(part.root) - np.trace(part.root.T @ part.other_variance @ part.root)
        effect = (design.contrasts(part.scores @ part.root) ** 2).sum() / from_data
        return self._moved(replace(self.problem, power=1 / max(effect, 1)))

    def corrected(self, period: Period, design: Design | None) -> "_Found":
        """Without the bias that noise in the stocks gives to acceptance and the spread of quality.

        Both are slopes on a sorting that is itself estimated, with dozens of parameters. Integrating those out
        favours whatever leaves them most room, as errors in a regressor flatten a slope. That pull is measured along
        each slope's ridge, and cancelled.
        """
        centre, root, places = self.mode.centre, self.mode.root, self.problem.parameters.slopes
        covariance = root @ root[places].T
        ridges = np.linalg.solve(covariance[places], covariance.T)
        steps = RIDGE_STEP / np.sqrt(np.linalg.inv(covariance[places]).diagonal())
        here, *moved = (self._room(x, period, design) for x in (centre, *(centre + steps[:, None] * ridges)))
        tilt = (here - np.array(moved)) / (special.expit(centre[places] + steps) - special.expit(centre[places]))
        return self._moved(replace(self.problem, tilt=np.nan_to_num(tilt)))

    def _room(self, point: Array, period: Period, design: Design | None) -> float:
        """What the stocks add to the log posterior by their volume and by fitting noise; NaN off a proper peak.

        The second is constant unless the design makes some totals noisier than the likelihood takes them to be.
        """
        root, concave = whiten(self.problem.density(), point, self.mode.root)
        if not concave:
            return np.nan
        stocks = self.problem.parameters.of_stocks
        factor = np.linalg.inv(root)[:, stocks]
        curvature = factor.T @ factor
        room = -np.linalg.slogdet(curvature)[1]
        if design is not None:
            part = _Found(self.problem, replace(self.mode, centre=point)).information(period, design)
            scores = design.contrasts(part.scores[:, stocks])
            room += np.trace(np.linalg.solve(curvature, scores.T @ scores + part.other_variance[stocks][:, stocks]))
        return float(room) / 2

    def _moved(self, problem: Problem) -> "_Found":
        return _Found(problem, find_mode(problem.density(), self.mode.centre, self.mode.root))


def _modes(problem: Problem) -> list[_Found]:
    """Of the whole likelihood, and of the counts alone."""
    prior, counts = problem.parameters, replace(problem, counts_alone=True)
    start, scales, free = prior.mean.copy(), np.diag(prior.sd) / 30, counts.free
    stocks = find_mode(counts.density(), start[free], scales[np.ix_(free, free)])
    density, start[free] = problem.density(), stocks.centre
    if not np.isfinite(density(start)[0]):
        raise DataError(
            "The model of time use is undefined at its starting values: some couples have no resources or make "
            "no home good. Lower household_cost or quality_sd, or merge the lowest wages with `bins`."
        )
    return [_Found(problem, find_mode(density, start, scales)), _Found(counts, stocks)]


def _targets(problem: Problem, period: Period, design: Design | None) -> list[_Found]:
    """What is sampled: the whole likelihood, and the counts alone."""
    whole, counts = (own if design is None else own.tempered(period, design) for own in _modes(problem))
    return [whole.corrected(period, design), counts]


@dataclass(frozen=True)
class _Sampler:
    found: list[_Found]
    settings: Settings

    def __call__(self, place: int) -> Trace:
        problem, mode = self.found[place].problem, self.found[place].mode
        density, generator = problem.density(), stream(self.settings.seed, "nuts", place)
        if problem.parameters.model.hours and not problem.counts_alone and self.settings.draws >= PILOT_DRAWS:
            # Elasticities near zero make the posterior skewed, and much wider than its curvature at the mode says.
            pilot = replace(self.settings, chains=1, draws=PILOT_DRAWS, tune=PILOT_TUNE)
            mode = _stretched(mode, sample(density, mode, pilot, generator).draws[0])
        return sample(density, mode, self.settings, generator)


def _stretched(mode: Mode, draws: Array) -> Mode:
    """Wider in the directions in which the draws spread by more than chance explains."""
    white = np.linalg.solve(mode.root, (draws - draws.mean(axis=0)).T)
    values, vectors = np.linalg.eigh(white @ white.T / len(draws))
    wide = values > (1 + np.sqrt(len(white) / len(draws))) ** 2  # the edge of Marchenko and Pastur's law
    return replace(mode, root=mode.root @ (vectors * np.sqrt(np.where(wide, values, 1)) @ vectors.T))


def _adjusted(
    found: list[_Found], traces: list[Trace], periods: list[Period], design: Design | None
) -> tuple[Array, Array]:
    """The draws of periods that share a design, side by side, and a root of their covariance."""
    draws = np.concatenate([trace.draws for trace in traces], axis=-1)
    if design is None:
        return draws, linalg.block_diag(*(own.mode.root for own in found))
    parts = [own.information(period, design) for own, period in zip(found, periods, strict=True)]
    adjustment = Adjustment(design, parts, draws.mean(axis=(0, 1)))
    values, vectors = np.linalg.eigh(adjustment.weights.variance)
    return adjustment.adjust(draws), adjustment.root @ vectors * np.sqrt(values.clip(1e-12))


def coupled(stocks: Array, root: Array, whole: Array, whole_root: Array) -> Array:
    """Draws with the mean and covariance of `stocks`, which move with the stocks of the `whole` likelihood.

    The counts' estimate is the whole likelihood's plus an error that is independent of it (Hausman, 1978). So in each
    direction the draws keep the latter's deviations, and with them their tie to rates and tastes, and add what
    variance is lacking.
    """
    turn, spread, _ = np.linalg.svd(np.linalg.solve(root, whole_root), full_matrices=False)
    axes, mean = root @ turn, stocks.mean(axis=(0, 1))
    own, shared = ((x - x.mean(axis=(0, 1))) @ np.linalg.inv(axes).T for x in (stocks, whole))
    return mean + (shared / spread.clip(1) + own * np.sqrt(1 - spread.clip(max=1) ** 2)) @ axes.T


def _joined(whole: Trace, stocks: Trace) -> Trace:
    """For the diagnostics. The counts' draws come last."""
    statistics = whole.statistics | {"diverging": whole.statistics["diverging"] | stocks.statistics["diverging"]}
    return Trace(np.concatenate([whole.draws, stocks.draws], axis=-1), statistics)


def estimate(table: Table, problems: list[Problem], settings: Settings, runner: Runner) -> tuple[list[Trace], Array]:
    """Each period's trace, and the adjusted draws (chain, draw, period, parameter)."""
    compat.nutpie()  # so that workers inherit it

    designs, count, by_design = table.sample.designs, len(problems), settings.uncertainty == "design"
    with single_threaded_blas():
        pairs = [
            _targets(problem, period, design if by_design else None)
            for problem, period, design in zip(problems, table.periods, designs, strict=True)
        ]
    found = [pair[step] for step in range(2) for pair in pairs]  # the slow ones first
    traces = runner.map(_Sampler(found, settings), range(2 * count), "Sampling")
    draws = np.empty((settings.chains, settings.draws, count, len(problems[0].parameters.labels)))
    for design in dict.fromkeys(designs):
        shared = [period for period, own in enumerate(designs) if own is design]
        periods, free = [table.periods[k] for k in shared], np.tile(problems[0].parameters.of_stocks, len(shared))
        with single_threaded_blas():
            (whole, whole_root), stocks = (
                _adjusted([found[k] for k in own], [traces[k] for k in own], periods, design if by_design else None)
                for own in (shared, [count + period for period in shared])
            )
            whole[..., free] = coupled(*stocks, whole[..., free], whole_root[free])
        draws[:, :, shared] = whole.reshape(*draws.shape[:2], len(shared), -1)
        if by_design:
            warn_of_few_units(table.sample, shared[0])
    return [_joined(*pair) for pair in zip(traces[:count], traces[count:], strict=True)], draws
