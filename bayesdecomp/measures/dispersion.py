"""Further statistics, each built from those in `statistics`."""

from dataclasses import dataclass

import numpy as np

from bayesdecomp.errors import DataError, SpecificationError
from bayesdecomp.measures.distribution import Distribution
from bayesdecomp.measures.statistics import Share, Statistic, Variance


@dataclass(frozen=True)
class StandardDeviation(Statistic):
    """If `relative` to the mean, the coefficient of variation."""

    relative: bool = False

    @property
    def name(self) -> str:
        return "cv" if self.relative else "sd"

    def of(self, data: Distribution) -> float:
        if self.relative:
            self._require_positive_mean(data)
        return np.sqrt(Variance().of(data)) / (data.mean if self.relative else 1)


@dataclass(frozen=True)
class ShareRatio(Statistic):
    """The income of the `top` percent over that of the `bottom` percent."""

    top: float
    bottom: float

    @property
    def name(self) -> str:
        return f"top{self.top:g}/bottom{self.bottom:g}"

    def of(self, data: Distribution) -> float:
        lowest = Share("bottom", self.bottom).of(data)
        if not lowest > 0:
            raise DataError(f"{self.name} is undefined: the bottom have no income. Pass positive_only=True.")
        return Share("top", self.top).of(data) / lowest


@dataclass(frozen=True)
class MiddleShare(Statistic):
    """The income share of those between two percentiles."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise SpecificationError(f"{self.name} needs the lower percentile first.")

    @property
    def name(self) -> str:
        return f"share({self.lower:g},{self.upper:g})"

    def of(self, data: Distribution) -> float:
        return Share("bottom", self.upper).of(data) - Share("bottom", self.lower).of(data)
