"""What every fit and result shares: its record, display, ArviZ data and file."""

import html
from dataclasses import replace
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesdecomp.errors import Checked, alert
from bayesdecomp.inference.diagnostics import with_shown_draws
from bayesdecomp.results import report, storage, tables
from bayesdecomp.results.checks import Check
from bayesdecomp.results.exchange import ArviZData, arviz_data
from bayesdecomp.results.record import Record
from bayesdecomp.results.rendering import Table
from bayesdecomp.results.showing import Labels
from bayesdecomp.results.summary import PROBABILITY, for_display, in_row_order, label_columns, summarize_variables

ROWS_SHOWN = 80
#: Optional arrays that say where a quantity's posterior variance comes from.
VARIANCE_SHARES = ("simulation_share", "completion_share")
_ARVIZ_GROUPS = ("posterior", "sample_stats", "unadjusted_posterior")


class Result(Checked):
    """Labelled arrays in named groups, of which "posterior" holds the draws, and a record.

    Those two are all that a file holds, so a subclass keeps everything it needs in them.
    """

    registry: ClassVar[dict[str, type["Result"]]] = {}
    #: The figure that tables and plots show for each quantity.
    centre: ClassVar[Literal["mean", "median"]] = "mean"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Result.registry[cls.__name__] = cls

    def __init__(self, groups: dict[str, xr.Dataset], record: Record) -> None:
        self.groups, self.record = groups, record
        self._judge()

    def _judge(self) -> None:
        """A result's draws can mix worse than any one parameter's. A share of the draws is judged once pooled."""
        record, draws = self.record, self.groups["posterior"]
        if record.judge_results and self.converged and draws.sizes.get("draw") == record.settings["draws"]:
            self.record = replace(record, problems=with_shown_draws([], draws), judge_results=False)
            if not self.converged:
                alert(self.record.alarm)

    @property
    def idata(self) -> ArviZData:
        """A copy of the draws as ArviZ data: InferenceData under ArviZ 0, a DataTree under ArviZ 1."""
        return arviz_data({name: self.groups[name] for name in _ARVIZ_GROUPS if name in self.groups}, self.record.alarm)

    @property
    def converged(self) -> bool:
        """Whether the draws in `diagnostics()` passed their checks, and so did those of the fit behind them."""
        return not self.record.problems

    @property
    def notes(self) -> list[str]:
        """Every warning given on the way to this result."""
        return [*filter(None, [self.record.alarm]), *map(str, self.record.notes)]

    @property
    def sample(self) -> pd.DataFrame:
        """By period: rows in the survey, rows left out for each reason, rows used, and any counts among those."""
        return pd.DataFrame(self.record.sample)

    def summary(self, probability: float = PROBABILITY) -> pd.DataFrame:
        """Each quantity's posterior in one row.

        Parameters
        ----------
        probability : float
            The share of the draws inside each equal-tailed interval.

        Returns
        -------
        DataFrame
            The labels, then `mean`, `sd`, `lower`, `upper`, `p_positive`, `r_hat`, `ess_bulk` and `ess_tail`. A column
            `warning` is added if the fit has not converged.
        """
        return self._flagged(self.tidy(probability))

    def diagnostics(self) -> pd.DataFrame:
        """How well each quantity's draws have mixed.

        Returns
        -------
        DataFrame
            The labels, `r_hat`, `ess_bulk`, `ess_tail`, and `mcse`, the Monte Carlo error of the posterior mean.
        """
        table = self.tidy(PROBABILITY)
        if table.empty:
            return table
        kept = [name for name in ("r_hat", "ess_bulk", "ess_tail", *VARIANCE_SHARES, "unsolved") if name in table]
        return self._flagged(table[label_columns(table) + kept].assign(mcse=table["sd"] / table["ess_bulk"] ** 0.5))

    def table(
        self,
        *,
        across: str | None = None,
        detail: bool = False,
        probability: float = PROBABILITY,
        centre: Literal["mean", "estimate"] = "mean",
        spread: Literal["interval", "sd"] = "interval",
        digits: int | None = None,
        **select: Labels,
    ) -> Table:
        """Means and intervals, as a table for a paper. `bayesdecomp.table` sets several results side by side.

        Parameters
        ----------
        across : str, optional
            A dimension, such as "statistic" or "period", to spread over columns.
        detail : bool
            Show a decomposition's `detail` instead of its effects.
        probability : float
            The share of the draws inside each equal-tailed interval.
        centre : {"mean", "estimate"}
            The posterior mean (for shares, the median), or the `estimate` at the survey's own weights.
        spread : {"interval", "sd"}
            The interval in brackets, or the posterior standard deviation in parentheses.
        digits : int, optional
            Decimal places. By default, enough for two digits of a typical standard deviation of each statistic.
        **select
            Labels to keep, in order, by dimension, as in `statistic=["gini", "theil"]`.

        Returns
        -------
        Table
            To print, or to `save` as LaTeX, Markdown, HTML, CSV or Excel.

        Examples
        --------
        >>> result.table(across="statistic").save("effects.tex")
        """
        return tables.table(
            self,
            across=across,
            detail=detail,
            probability=probability,
            centre=centre,
            spread=spread,
            digits=digits,
            **select,
        )

    def report(
        self, path: storage.PathLike = "report.html", *, title: str | None = None, check: bool | Check = True
    ) -> Path:
        """Write one self-contained page for a reader without Python.

        It has the finding in words, a figure and a table under plain names, the warnings, the model's check, and how
        the result was made.

        Parameters
        ----------
        path : str or Path
            The HTML file to write.
        title : str, optional
            The page's heading. By default the result's own.
        check : bool or Check
            The fit's `check()`. By default it is run, if the fit and its survey are still in memory. False leaves it
            out, and the page says so.

        Returns
        -------
        Path
            The file written.
        """
        return report.write(self, path, title, check)

    def save(self, path: storage.PathLike) -> Path:
        """Write a netCDF file that `bayesdecomp.load` reads. A failed write leaves any old file intact.

        Parameters
        ----------
        path : str or Path
            The file to write.

        Returns
        -------
        Path
            The file written.
        """
        storage.write(path, type(self).__name__, self.groups, self.record)
        return Path(path)

    def tidy(self, probability: float) -> pd.DataFrame:
        """`summary` without its warning, for tables and reports, which carry their own.

        Parameters
        ----------
        probability : float
            The share of the draws inside each equal-tailed interval.

        Returns
        -------
        DataFrame
            One row for each quantity.
        """
        return summarize_variables(self.groups["posterior"], probability)

    def _columns_beside(self, draws: xr.DataArray, *names: str) -> dict[str, np.ndarray]:
        """Those of these arrays that the result has, as columns for a summary of `draws`."""
        return {name: in_row_order(self.groups[name][name], draws) for name in names if name in self.groups}

    def _flagged(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table outlives the warning, so it says in a column if the fit has not converged."""
        if self.converged:
            return table
        alert(self.record.alarm)
        return table.assign(warning="not converged")

    def _shown(self) -> tuple[str, pd.DataFrame]:
        table = self.tidy(PROBABILITY).drop(columns="ess_tail", errors="ignore")
        sizes = self.groups["posterior"].sizes
        caption = (
            f"{PROBABILITY:.0%} equal-tailed intervals from {sizes.get('chain', 0) * sizes.get('draw', 0):,} draws"
        )
        if (simulations := self.record.options.get("simulations_used", 1)) > 1:
            caption += f", each the mean of {simulations} simulations"
        return caption, table

    def __repr__(self) -> str:
        caption, table = self._shown()
        body = for_display(table).to_string(index=False, max_rows=ROWS_SHOWN, na_rep="")
        lines = [self.record.title_with_unit, self.record.alarm, body, caption]
        return "\n".join([*filter(None, lines), *(f"Note: {note}" for note in self.record.notes)])

    def _repr_html_(self) -> str:
        caption, table = self._shown()
        alarm = f'<p style="color:#b00020"><b>{html.escape(self.record.alarm)}</b></p>' * (not self.converged)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.record.notes)
        body = for_display(table).to_html(index=False, max_rows=ROWS_SHOWN, border=0, na_rep="")
        title = html.escape(self.record.title_with_unit)
        return f"<div><p><b>{title}</b></p>{alarm}{body}<p><small>{caption}</small></p><ul>{notes}</ul></div>"
