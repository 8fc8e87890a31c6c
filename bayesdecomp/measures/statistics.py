"""The statistics. Each is a small frozen dataclass; adding one here needs no change elsewhere."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdecomp.errors import DataError, SpecificationError, checked, one_of
from bayesdecomp.measures import ordering as sorting
from bayesdecomp.measures.distribution import ROUNDING, Distribution, VaryingLine
from bayesdecomp.runtime import kernels
from bayesdecomp.runtime.arrays import Array, native

Period = TypeVar("Period", bound=Hashable)


class Statistic(ABC):
    """A function of a weighted distribution. Call it on values and, if you have them, weights."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def of(self, data: Distribution) -> Any:
        """A number, or an array with one entry for each of `labels`."""

    @property
    def labels(self) -> list[str]:
        return [self.name]

    def __call__(self, values: ArrayLike, weights: ArrayLike | None = None) -> float:
        """The statistic of some values.

        Parameters
        ----------
        values
            Finite numbers, in one dimension.
        weights
            As many weights, none negative. Equal by default.

        Returns
        -------
        float
        """
        try:
            values = np.array(values, float)
            weights = np.ones(values.shape) if weights is None else np.array(weights, float)
        except (TypeError, ValueError) as error:
            raise DataError(f"{self.name} needs numbers as values and as weights: {error}.") from error
        usable = values.ndim == 1 and values.shape == weights.shape and np.isfinite(values + weights).all()
        if not (usable and (weights >= 0).all() and weights.sum() > 0):
            raise DataError(f"{self.name} needs finite values, and as many weights that are not negative.")
        return self.of(Distribution(values[weights > 0], weights[weights > 0]))

    def _require_positive(self, data: Distribution, *, zeros_allowed: bool = False) -> None:
        if data.has_losses if zeros_allowed else data.least <= 0:
            count = int((data.values < 0 if zeros_allowed else data.values <= 0).sum())
            kind = "negative" if zeros_allowed else "zero or negative"
            raise DataError(
                f"{self.name} is undefined with {kind} incomes, and there are {count:,}. Pass positive_only=True "
                "to measure positive incomes alone, or choose a statistic that allows them, such as gini."
            )

    def _require_positive_mean(self, data: Distribution) -> None:
        if not data.mean > 0:
            raise DataError(f"{self.name} needs a positive mean income, not {data.mean:.3g}.")


@dataclass(frozen=True)
class Mean(Statistic):
    logs: bool = False

    @property
    def name(self) -> str:
        return "mean_of_logs" if self.logs else "mean"

    def of(self, data: Distribution) -> float:
        if self.logs:
            self._require_positive(data)
        return data.average(data.logs) if self.logs else data.mean


@dataclass(frozen=True)
class Variance(Statistic):
    logs: bool = False

    @property
    def name(self) -> str:
        return "variance_of_logs" if self.logs else "variance"

    def of(self, data: Distribution) -> float:
        if self.logs:
            self._require_positive(data)
        values = data.logs if self.logs else data.values
        return data.average((values - data.average(values)) ** 2)


@dataclass(frozen=True)
class Gini(Statistic):
    @property
    def name(self) -> str:
        return "gini"

    def of(self, data: Distribution) -> float:
        self._require_positive_mean(data)
        return sorting.gini(data.values, data.weights, data.order)


@dataclass(frozen=True)
class Entropy(Statistic):
    alpha: float

    @property
    def name(self) -> str:
        return {0.0: "mld", 1.0: "theil"}.get(self.alpha, f"entropy({self.alpha:g})")

    def of(self, data: Distribution) -> float:
        if self.alpha != 2:
            self._require_positive(data, zeros_allowed=self.alpha > 0)
        self._require_positive_mean(data)
        if self.alpha == 0:
            return np.log(data.mean) - data.average(data.logs)
        if self.alpha == 1:
            return kernels.sum_x_log_x(data.values, data.weights) / data.total / data.mean - np.log(data.mean)
        return (data.average((data.values / data.mean) ** self.alpha) - 1) / (self.alpha * (self.alpha - 1))


@dataclass(frozen=True)
class Atkinson(Statistic):
    aversion: float

    @property
    def name(self) -> str:
        return f"atkinson({self.aversion:g})"

    def of(self, data: Distribution) -> float:
        self._require_positive(data, zeros_allowed=self.aversion < 1)
        self._require_positive_mean(data)
        if self.aversion == 1:
            return 1 - np.exp(data.average(data.logs)) / data.mean
        power = 1 - self.aversion
        return 1 - data.average((data.values / data.mean) ** power) ** (1 / power)


@dataclass(frozen=True)
class Quantile(Statistic):
    percent: float

    @property
    def name(self) -> str:
        return f"p{self.percent:g}"

    def of(self, data: Distribution) -> float:
        return data.quantile(self.percent / 100)


@dataclass(frozen=True)
class QuantileContrast(Statistic):
    """The gap ("-"), ratio ("/") or log ratio ("log") of two quantiles."""

    upper: float
    lower: float
    kind: str

    @property
    def name(self) -> str:
        pair = f"p{self.upper:g}{'-' if self.kind == '-' else '/'}p{self.lower:g}"
        return f"log({pair})" if self.kind == "log" else pair

    def of(self, data: Distribution) -> float:
        upper, lower = data.quantile(np.array([self.upper, self.lower]) / 100)
        if self.kind == "-":
            return upper - lower
        if min(upper, lower) <= 0:
            raise DataError(
                f"{self.name} is undefined: a quantile is {min(upper, lower):g}. Use the gap or a higher quantile, "
                "or pass positive_only=True."
            )
        return upper / lower if self.kind == "/" else np.log(upper / lower)


@dataclass(frozen=True)
class Share(Statistic):
    """The income share of the "top" or "bottom" percent."""

    end: str
    percent: float

    @property
    def name(self) -> str:
        return f"{self.end}{self.percent:g}"

    def of(self, data: Distribution) -> float:
        self._require_positive_mean(data)
        share = self.percent / 100
        return data.lorenz(share) if self.end == "bottom" else 1 - data.lorenz(1 - share)


@dataclass(frozen=True)
class Palma(Statistic):
    @property
    def name(self) -> str:
        return "palma"

    def of(self, data: Distribution) -> float:
        self._require_positive_mean(data)
        if not data.lorenz(0.4) > 0:
            raise DataError("palma is undefined: the bottom 40% have no income. Use top10, or positive_only=True.")
        return (1 - data.lorenz(0.9)) / data.lorenz(0.4)


@dataclass(frozen=True)
class Poverty(Statistic):
    alpha: float
    line: float | VaryingLine
    relative: str | None = None

    @property
    def name(self) -> str:
        if isinstance(self.line, tuple):
            line = "{" + ", ".join(f"{period}: {amount:.12g}" for period, amount in self.line) + "}"
        else:
            line = self.line if isinstance(self.line, str) else f"{self.line:.12g}"
        return f"fgt({self.alpha:g}, line={line}{f', relative={self.relative}' * bool(self.relative)})"

    def threshold(self, data: Distribution) -> float | Array:
        if isinstance(self.line, str | tuple):
            if self.line not in data.lines.amounts:
                raise SpecificationError(
                    f"{self.name} takes its line from a survey's periods or columns, which are not at hand here. "
                    "Give one number as the line, or use Accounting."
                )
            return data.lines.amounts[self.line]
        if self.relative is None:
            return self.line
        centre = data.whole.mean if self.relative == "mean" else data.whole.quantile(0.5)
        if not centre > 0:
            raise DataError(
                f"{self.name} is undefined: the {self.relative} income is {centre:g}. Use a fixed line. A relative "
                "line is the whole survey's, also for a subset; drop rows from the table to leave them out of it."
            )
        return self.line * centre

    def deprivation(self, data: Distribution) -> Array:
        line = self.threshold(data)
        poor = data.values < line * (1 - ROUNDING)
        return poor if self.alpha == 0 else np.where(poor, 1 - data.values / line, 0.0) ** self.alpha

    def of(self, data: Distribution) -> float:
        return data.average(self.deprivation(data))


@dataclass(frozen=True)
class Custom(Statistic):
    """A user's function of (values, weights). It gets copies, so it may sort in place."""

    function: Callable[[Array, Array], float | Array]
    label: str

    @property
    def name(self) -> str:
        return self.label

    def of(self, data: Distribution) -> float:
        value = self.function(data.values.copy(), data.weights / data.total)
        if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
            raise SpecificationError(f"The statistic {self.label!r} must return one number, not {value!r:.60}.")
        return float(value)


@dataclass(frozen=True)
class Renamed(Statistic):
    statistic: Statistic
    label: str

    @property
    def name(self) -> str:
        return self.label

    def of(self, data: Distribution) -> Any:
        return self.statistic.of(data)


def underlying(statistic: Statistic) -> Statistic:
    """The statistic itself, whatever name it is shown under."""
    return underlying(statistic.statistic) if isinstance(statistic, Renamed) else statistic


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


@checked
def fgt(
    alpha: float = 0,
    line: float | str | Mapping[Period, float] | None = None,
    relative: Literal["median", "mean"] | None = None,
) -> Statistic:
    """Foster-Greer-Thorbecke poverty, among those strictly below a line.

    Parameters
    ----------
    alpha
        0 for the headcount, 1 for the gap, 2 for severity.
    line
        One number, in the prices that results are stated in. Or `{period: line}`, or a column or an expression:
        those are in each period's own money, as its incomes are, and a price index deflates them likewise.
    relative
        Makes `line` a fraction of the median or the mean, in each period and counterfactual. That is the whole
        survey's, also under `by=` and `Survey.subset`.

    Returns
    -------
    Statistic
        To list in `statistics`, or to call on values and weights.

    Examples
    --------
    >>> fgt(0, line=2.5)([1, 2, 3, 4]).item()
    0.5
    >>> fgt(1, line={2011: 8358, 2019: 9009}).name
    'fgt(1, line={2011: 8358, 2019: 9009})'
    """
    one_of("relative poverty line", relative, (None, "median", "mean"))
    given = line.to_dict() if isinstance(line, pd.Series) else line
    amounts = list(given.values()) if isinstance(given, Mapping) else [given]
    is_column = isinstance(given, str) and bool(given.strip())
    if not (_is_finite(alpha) and alpha >= 0 and (is_column or (amounts and all(map(_is_positive, amounts))))):
        raise SpecificationError(
            "fgt needs alpha >= 0 and a positive line: a number as in fgt(0, line=150), {period: line}, or a "
            f"column's name. Got alpha={alpha!r} and line={line!r:.80}."
        )
    if not isinstance(given, str | Mapping):
        return Poverty(float(alpha), float(amounts[0]), relative)  # type: ignore[arg-type]
    if relative:
        raise SpecificationError("A relative line is one fraction, as in fgt(0, line=0.6, relative='median').")
    if isinstance(given, str):
        return Poverty(float(alpha), given)
    return Poverty(float(alpha), tuple((str(native(period)), float(amount)) for period, amount in given.items()))


def _is_positive(value: object) -> bool:
    return _is_finite(value) and value > 0  # type: ignore[operator]


@checked
def entropy(alpha: float) -> Statistic:
    """Generalised entropy.

    Parameters
    ----------
    alpha
        0 is the mean log deviation, 1 Theil's index, and 2 half the squared coefficient of variation.

    Returns
    -------
    Statistic
        To list in `statistics`, or to call on values and weights.

    Examples
    --------
    >>> entropy(2)([1, 3]).item()
    0.125
    """
    if not _is_finite(alpha):
        raise SpecificationError(f"entropy needs a finite number as its parameter, not {alpha!r}.")
    return Entropy(float(alpha))


@checked
def atkinson(aversion: float) -> Statistic:
    """Atkinson's index.

    Parameters
    ----------
    aversion
        The aversion to inequality, at least zero. From 1 up, every income must be positive.

    Returns
    -------
    Statistic
        To list in `statistics`, or to call on values and weights.

    Examples
    --------
    >>> round(atkinson(1)([1, 4]).item(), 2)
    0.2
    """
    if not (_is_finite(aversion) and aversion >= 0):
        raise SpecificationError(f"atkinson needs an aversion of at least zero, not {aversion!r}.")
    return Atkinson(float(aversion))
