"""The sampled parameters of one period, their normal priors, and the linear maps that place them.

The sampler moves the equilibrium itself, from which the primitives follow in closed form. Parameters
are chosen to be what the data show directly, so that the posterior is nearly normal.
"""

import numpy as np
from scipy import linalg, special

from bayesdecomp.equations.widening import prior_width
from bayesdecomp.errors import DataError
from bayesdecomp.methods.marriage.market.description import MarketDescription
from bayesdecomp.methods.marriage.market.grid import SEXES, Types
from bayesdecomp.methods.marriage.market.totals import Period
from bayesdecomp.runtime.arrays import Array

INDEX_TERMS = 4  # a cubic in each index
# Elasticities of home production. Their logarithms would make funnels, so the roots are sampled; but a single
# woman's acts through her outside option, almost linearly, so it is sampled as it is. All are kept positive softly.
ROOT_ELASTICITY, SINGLE_ELASTICITY = (0.22, 0.07), (0.06, 0.025)
ACCEPTANCE, BARGAINING, QUALITY = "logit acceptance", "logit bargaining weight", "log quality sd"
SINGLE = "woman elasticity"
#: The order in which the likelihood reads the scalars of time use.
TIME_USE = (
    *(f"{sex} {name}" for sex in SEXES for name in ("hours", "housework", "hours slope", "logit leisure")),
    *("man root elasticity", SINGLE, "wife housework", "wife root elasticity", "wife elasticity slope"),
    *(BARGAINING, QUALITY),
)


class Parameters:
    """`inputs` holds every array that the likelihood needs beside the parameters and the data's totals."""

    def __init__(self, model: MarketDescription, types: tuple[Types, ...], period: Period) -> None:
        self.model, self.types = model, types
        self.labels: list[str] = []
        self._mean: list[float] = []
        self._sd: list[float] = []
        self._columns: dict[str, dict[int, Array]] = {}
        men, women = map(len, types)
        self._rows = {"single_men": men, "single_women": women, "sorting": men * women, "rates": 2}
        self.inputs: dict[str, Array] = {}
        self._stocks(period.observed)
        self._index()
        if model.hours:
            self._time_use(period)
        self.mean, self.sd = np.array(self._mean), np.array(self._sd)
        for name, rows in self._rows.items():
            self.inputs[name] = np.zeros((rows, len(self.labels)))
            for place, column in self._columns.get(name, {}).items():
                self.inputs[name][:, place] = column
        self.inputs = {name: np.array(array, float, order="C") for name, array in self.inputs.items()}
        others = [place for target in ("rates", "time_use") for place in self._columns.get(target, {})]
        #: Which parameters set the numbers of singles and couples.
        self.of_stocks = ~np.isin(np.arange(len(self.labels)), others)
        #: The places of those that are slopes of flows or hours on the sorting, nearly linear in their logistic.
        self.slopes = np.flatnonzero(np.isin(self.labels, (ACCEPTANCE, QUALITY)))

    def _add(self, target: str, column: Array, label: str, mean: float, sd: float) -> None:
        self._columns.setdefault(target, {})[len(self.labels)] = column
        self.labels.append(label)
        self._mean.append(float(mean))
        self._sd.append(float(sd) * prior_width())

    def _stocks(self, observed: dict[str, float]) -> None:
        """log couples = log single men + log single women + sorting, up to the size of the population."""
        bases = [kinds.basis() for kinds in self.types]
        men, women = map(len, self.types)
        odds = [1 / observed[name] - 1 for name in ("single_men", "single_women")]
        sex_ratio = np.log(odds[0] / odds[1] * men / women)
        for target, (basis, order) in zip(("single_men", "single_women"), bases, strict=True):
            for k in range(target == "single_men", len(order)):  # shares have one degree of freedom less
                self._add(target, basis[:, k], f"{target} {k}", sex_ratio * (k == 0), 2 / max(order[k], 1))
        (man_basis, man_order), (woman_basis, woman_order) = bases
        for i, j in np.ndindex((1, 1) if self.model.index else (len(man_order), len(woman_order))):
            if min(i, j) == 0 or max(i, j) <= self.model.interactions:
                column = np.outer(man_basis[:, i], woman_basis[:, j]).ravel()
                level = np.log(odds[1] / men) if i == j == 0 else 0
                sd = 3 if i == j == 0 else 1.5 / (man_order.clip(1)[i] * woman_order.clip(1)[j])
                self._add("sorting", column, f"sorting {i},{j}", level, sd)
        low, high = special.logit(self.model.acceptance)
        self._add("rates", np.eye(2)[0], ACCEPTANCE, (low + high) / 2, (high - low) / (2 * special.ndtri(0.95)))
        self._add("rates", np.eye(2)[1], "log divorce rate", np.log(observed["steady_divorce_rate"]), 2)

    def _index(self) -> None:
        """Without an index these maps are zero, so one compiled graph serves both kinds of type."""
        model, count = self.model, len(self.model.trait_names)
        self._rows |= {"index_sorting": INDEX_TERMS**2, "man_weights": count, "woman_weights": count}
        for sex, kinds in zip(SEXES, self.types, strict=True):
            traits = kinds.standardized(model.trait_signs) if model.index else np.ones((len(kinds), count))
            self.inputs |= {f"{sex}_traits": traits, f"{sex}_shares": np.array(kinds.shares)}
            for k, contrast in enumerate(linalg.helmert(count) if model.index else []):
                self._add(f"{sex}_weights", contrast, f"{sex} index weights {k}", 0, 1)
        for place in range(1, INDEX_TERMS**2 if model.index else 0):
            i, j = divmod(place, INDEX_TERMS)
            sd = 1 / (max(i, 1) * max(j, 1)) ** 2
            self._add("index_sorting", np.eye(INDEX_TERMS**2)[place], f"index sorting {i},{j}", 0, sd)

    def _time_use(self, period: Period) -> None:
        model, observed, (men, women) = self.model, period.observed, self.types
        priors: dict[str, tuple[float, float]] = {}
        for sex, group in zip(SEXES, ("single_men", "single_women"), strict=True):
            hours = observed[f"hours_{group}"]
            priors |= {
                f"{sex} hours": (hours, hours / 4),
                f"{sex} housework": (observed[f"housework_{group}"], hours / 4),
                f"{sex} hours slope": (0, hours / 8),
                f"{sex} logit leisure": (-0.7, 0.7),
            }
        values = women.second_trait
        spread = np.sqrt(np.array(women.shares) @ values**2)
        priors |= {
            "man root elasticity": ROOT_ELASTICITY,
            SINGLE: SINGLE_ELASTICITY,
            "wife housework": (observed["housework_wives"], observed["hours_wives"] / 4),
            "wife root elasticity": ROOT_ELASTICITY,
            "wife elasticity slope": (0, 0.5 / spread if spread > 1e-9 else 0),
            BARGAINING: (0, 0.8) if model.bargaining_weight is None else (special.logit(model.bargaining_weight), 0),
            QUALITY: (np.log(0.15), 0.8) if model.quality_sd is None else (np.log(model.quality_sd), 0),
        }
        self._rows["time_use"] = len(TIME_USE)
        for name, column in zip(TIME_USE, np.eye(len(TIME_USE)), strict=True):
            if priors[name][1]:
                self._add("time_use", column, name, *priors[name])
        wages = [kinds.values[:, 0] for kinds in self.types]
        poorest = wages[0].min() * observed["hours_single_men"] + wages[1].min() * observed["hours_single_women"]
        if model.household_cost >= poorest:
            raise DataError(
                f"household_cost={model.household_cost:g} is more than the lowest-paid couples earn, about "
                f"{poorest:.3g}. Give it in the units of wage times hours: by the week if hours are weekly."
            )
        reference = [
            np.exp(np.array(kinds.shares) @ np.log(wage)) for kinds, wage in zip(self.types, wages, strict=True)
        ]
        self.inputs |= {
            "fixed": np.array([0 if priors[name][1] else priors[name][0] for name in TIME_USE]),
            "constants": np.array([*reference, model.household_cost, model.discount, *map(min, wages)]),
            "man_wage": men.values[:, 0],
            "woman_wage": women.values[:, 0],
            "values": values,
            **{f"precision_{k}": precision for k, precision in enumerate(period.precisions)},
        }
