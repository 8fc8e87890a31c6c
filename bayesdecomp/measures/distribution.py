"""A weighted distribution that computes what its statistics share only once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from bayesdecomp.measures import bins
from bayesdecomp.measures import ordering as sorting
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import totals

Value = TypeVar("Value")
Shares = TypeVar("Shares", float, Array)
#: A poverty line that is not one number: a column, or (period, line) pairs.
VaryingLine = str | tuple[tuple[str, float], ...]
# A cumulative weight or a poverty line that is hit exactly must not turn on rounding.
ROUNDING = 1e-11


class lazy(Generic[Value]):
    """`functools.cached_property` without Python 3.11's lock, which all instances and threads share."""

    def __init__(self, function: Callable[["Distribution"], Value]) -> None:
        self.function = function

    def __get__(self, instance: "Distribution | None", owner: type) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.function.__name__] = self.function(instance)
        return value


@dataclass(frozen=True, eq=False)
class Lines:
    """Each unit's amount of some poverty lines. Index it as the incomes are indexed."""

    amounts: Mapping[VaryingLine, Array] = field(default_factory=dict)

    def __getitem__(self, units: Array | slice) -> "Lines":
        return Lines({line: values[units] for line, values in self.amounts.items()}) if self else self

    def __bool__(self) -> bool:
        return bool(self.amounts)


NO_LINES = Lines()


class Distribution:
    """Values with weights. For a subgroup, `whole` is the population that sets relative poverty lines.

    `anchor` is each unit's observed rank, for statistics at fixed ranks. Pass `order` if it is known; or, if
    the first so many values are the least and in order, that number as `settled`.
    `lines` holds the units' poverty lines, where those differ by period or by a column.
    """

    def __init__(
        self,
        values: Array,
        weights: Array,
        *,
        order: Array | None = None,
        settled: int = 0,
        whole: "Distribution | None" = None,
        anchor: Array | None = None,
        lines: Lines = NO_LINES,
    ) -> None:
        self.values, self.weights = np.ascontiguousarray(values, float), np.ascontiguousarray(weights, float)
        self._order, self._settled, self._whole, self.anchor, self.lines = order, settled, whole, anchor, lines

    @property
    def whole(self) -> "Distribution":
        return self._whole or self

    def average(self, values: Array) -> float:
        return self.weights.dot(values) / self.total

    @lazy
    def _totals(self) -> tuple[float, float, bool]:
        return totals(self.values, self.weights)

    @lazy
    def total(self) -> float:
        return np.float64(self._totals[0])

    @lazy
    def mean(self) -> float:
        return self._totals[1] / self.total

    @property
    def has_losses(self) -> bool:
        return self._totals[2]

    @lazy
    def least(self) -> float:
        return self.values.min(initial=np.inf)

    @lazy
    def logs(self) -> Array:
        """Logs, with a large negative number for what is not positive."""
        floored = np.maximum(self.values, 1e-300)
        return np.log(floored, out=floored)

    @lazy
    def binned(self) -> Array:
        """The sums in narrow bins. The mean must be positive."""
        return bins.filled(self.values, self.weights, self.mean)

    @lazy
    def order(self) -> Array:
        if self._order is not None:
            return self._order
        rest = sorting.sort_order(self.values[self._settled :])
        return (
            np.concatenate([np.arange(self._settled, dtype=rest.dtype), rest + self._settled])
            if self._settled
            else rest
        )

    @lazy
    def cumulative(self) -> Array:
        """In sorted order: values, cumulative weights and cumulative weighted values."""
        return sorting.accumulate(self.values, self.weights, self.order)

    @lazy
    def _monotone_weights(self) -> Array:
        # Some designs' weights can be negative; rearranging is Chernozhukov et al. (2010).
        return self.cumulative[1] if self.weights.min() >= 0 else np.sort(self.cumulative[1])

    def _position(self, share: float | Array) -> Array:
        target = np.maximum(share, ROUNDING) * (self.total * (1 - ROUNDING))
        return np.minimum(self._monotone_weights.searchsorted(target), len(self.values) - 1)

    def quantile(self, share: Shares) -> Shares:
        """The least value at or below which this share of the weight lies."""
        return self.cumulative[0][self._position(share)]  # type: ignore[return-value]

    def lorenz(self, share: Shares) -> Shares:
        """The income share of this poorest share of people, splitting the unit on the boundary."""
        return self.income_below(share)[1] / self.cumulative[2, -1]

    def income_below(self, share: Shares) -> tuple[Shares, Shares]:
        """The quantile, and the total income of this poorest share of people."""
        values, people, income = self.cumulative[:, self._position(share)]
        return values, income - (people - share * self.total) * values

    @lazy
    def ranks(self) -> Array:
        """Each unit's mid-rank from 0 to 1. Tied units follow one another in their given order."""
        ranks = np.empty(len(self.values))
        ranks[self.order] = (self.cumulative[1] - self.weights[self.order] / 2) / self.total
        return ranks.clip(0, 1)
