"""`Decomposition`: a posterior whose parts add up."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal, Self

import pandas as pd
import xarray as xr

from bayesdecomp.errors import SpecificationError, one_of, true_or_false
from bayesdecomp.results import contrasts
from bayesdecomp.results.estimates import AbsentError, Estimates
from bayesdecomp.results.record import Record
from bayesdecomp.results.result import VARIANCE_SHARES, Result
from bayesdecomp.results.shares import Shares, shares_of
from bayesdecomp.results.showing import Labels
from bayesdecomp.results.summary import PROBABILITY, summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Decomposition(Result):
    """The posterior of each component of a change. In every draw the components add up to `total`."""

    @classmethod
    def from_draws(cls, record: Record, effects: xr.DataArray, **others: xr.DataArray | None) -> Self:
        """A decomposition from labelled draws.

        Parameters
        ----------
        record : Record
            How they were made, usually `fit.record.derived(title)`.
        effects : DataArray
            Draws (chain, draw, ..., component).
        **others
            Further arrays under names of the caller's choice, such as `detail`, `levels` and `estimate`.

        Returns
        -------
        Decomposition
        """
        groups = {name: xr.Dataset({name: array}) for name, array in others.items() if array is not None}
        return cls({"posterior": xr.Dataset({"effects": effects}), **groups}, record)

    def _array(self, name: str) -> xr.DataArray:
        if name not in self.groups:
            raise AbsentError(f"This decomposition has no {name}.")
        return self.groups[name][name]

    @property
    def effects(self) -> xr.DataArray:
        """Draws (chain, draw, statistic, component), second period minus first."""
        return self.groups["posterior"]["effects"]

    @property
    def detail(self) -> xr.DataArray:
        """The effects with a further dimension, such as `term`, for methods that have one."""
        return self._array("detail")

    @property
    def levels(self) -> xr.DataArray:
        """Draws of each statistic in each period: (chain, draw, statistic, period)."""
        return self._array("levels")

    @property
    def estimate(self) -> xr.DataArray:
        """The effects at the survey's own weights and the central parameters."""
        return self._array("estimate")

    @property
    def order_spread(self) -> xr.DataArray:
        """Each effect's least and greatest posterior mean over the orders in which factors can switch.

        This is disagreement between definitions, not sampling error. With sampled orders it also holds
        `standard_error`, the error of their average.
        """
        return self._array("order_spread")

    @property
    def simulations(self) -> int:
        """The simulations averaged in each draw: as given, or as the pilot chose. For a chain, the most in a step."""
        options = self.record.options
        return int(options.get("simulations_used") or options.get("simulations") or 1)

    @property
    def simulation_share(self) -> xr.DataArray:
        """The share of each effect's posterior variance that simulation noise adds."""
        return self._array("simulation_share")

    @property
    def completion_share(self) -> xr.DataArray:
        """The share of each effect's posterior variance that is due to completed incomes, to about 0.1.

        Those are top-coded, bracketed, imputed or drawn from a Pareto tail.
        """
        return self._array("completion_share")

    def tidy(self, probability: float) -> pd.DataFrame:
        return summarize(self.effects, probability).assign(**self._columns_beside(self.effects, *VARIANCE_SHARES))

    def detail_summary(self, probability: float = PROBABILITY) -> pd.DataFrame:
        """Like `summary`, for `detail`.

        Parameters
        ----------
        probability : float
            The share of the draws inside each equal-tailed interval.

        Returns
        -------
        DataFrame
            One row for each statistic, component and term.
        """
        return self._flagged(summarize(self.detail, probability))

    def shares(self, *, detail: bool = False) -> Shares:
        """The posterior of each component as a fraction of `total`. A share may be negative, or above one.

        Parameters
        ----------
        detail : bool
            Give the share of each line of `detail` instead.

        Returns
        -------
        Shares
            Draws (chain, draw, ..., component). Where the total may be zero they mean nothing, and say so.

        Examples
        --------
        >>> bd.table({"Effect": result, "Share": result.shares()})
        """
        if true_or_false("detail", detail) and "period" in set(self.detail.dims) - set(self.effects.dims):
            raise SpecificationError("This detail holds each period's levels, which are not parts of the change.")
        return shares_of(contrasts.arrays_of(self), self.record, detail)

    def difference(self, along: str, first: Hashable = None, second: Labels = None) -> "Decomposition | Estimates":
        """The posterior of one label's quantities less another's, draw by draw: second minus first.

        Parameters
        ----------
        along : str
            The dimension, such as "component", "group" or "period".
        first : label, optional
            The label to subtract. A dimension with two labels needs none.
        second : label or list, optional
            The labels to subtract it from. By default all the others.

        Returns
        -------
        Decomposition or Estimates
            With the same dimensions. The labels `along` one of them read "second minus first". Differences between
            components are `Estimates`, or `Curves`; the others still add up.

        Examples
        --------
        >>> result.difference("component", "residuals", "prices")
        """
        arrays, record = contrasts.within(self, along, first, second)
        return self._from_difference(arrays, record, along)

    def _from_difference(self, arrays: contrasts.Arrays, record: Record, along: str) -> "Decomposition | Estimates":
        if along == "component":
            return Estimates(contrasts.grouped(arrays, "value"), record)
        return Decomposition(contrasts.grouped(arrays, "effects"), record)

    def plot(
        self,
        kind: Literal["forest", "waterfall", "detail"] = "forest",
        *,
        probability: float = PROBABILITY,
        **select: Labels,
    ) -> "Figure":
        """The effects with their intervals. Each statistic has its own axis.

        Parameters
        ----------
        kind : {"forest", "waterfall", "detail"}
            Means and intervals; bars that add up to the total; or a forest of the `detail`.
        probability : float
            The share of the draws inside each equal-tailed interval.
        **select
            Labels to keep, by dimension, as in `statistic="gini"` or `component=["prices", "total"]`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> result.plot("waterfall", statistic="gini").savefig("gini.pdf")
        """
        from bayesdecomp.results import plots

        one_of("kind of plot", kind, ("forest", "waterfall", "detail"))
        if kind == "detail" and "detail" not in self.groups:
            raise SpecificationError("This decomposition has no detail to plot.")
        draws = plots.select(self.detail if kind == "detail" else self.effects, select, ("kind", "probability"))
        return (plots.waterfall if kind == "waterfall" else plots.forest)(draws, self.record, probability)
