"""What `run`, `demo` and `check` do."""

import copy
import dataclasses
import os
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from typer import echo

from bayesdecomp.cli import checking
from bayesdecomp.cli.plan import Plan, Request, at, read_plan
from bayesdecomp.errors import SpecificationError
from bayesdecomp.results.decomposition import Estimates
from bayesdecomp.results.fit import Fit
from bayesdecomp.results.result import Result
from bayesdecomp.results.storage import replacing
from bayesdecomp.survey.table import Survey


def check(path: Path, data: Sequence[str], households: Sequence[str]) -> None:
    plan = read_plan(path)
    _checked_survey(plan, data, households)
    echo(f"\nOK: {type(plan.model).__name__} can be fitted, for {', '.join(r.name for r in plan.results)}.")


def run(path: Path, data: Sequence[str], households: Sequence[str], out: Path | None, **overrides: Any) -> None:
    plan = read_plan(path)
    given = {key: value for key, value in overrides.items() if value is not None}
    plan = dataclasses.replace(plan, fit=plan.fit | given)
    survey = _checked_survey(plan, data, households)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        if not os.access(out, os.W_OK):
            raise PermissionError(f"Cannot write to {out}. Name another folder with --out.")
    echo("\nSampling. The first run on a machine also compiles, which can take a minute.", err=True)
    fit = plan.model.fit(survey, **plan.fit)
    _mark_synthetic(fit)
    written = [] if out is None else [fit.save(out / "fit.nc")]
    results = {}
    for request in plan.results:
        results[request.name] = result = _compute(plan, request, fit)
        echo(f"\n{_text(request.name, result)}")
        written += [] if out is None else _write(result, out / request.name)
    if out is None:
        echo("\nNothing was saved. Pass --out DIR for a report, figures, tables and draws.", err=True)
        return
    echo("\nSaved:\n" + "\n".join(f"  {file}" for file in written))


def _checked_survey(plan: Plan, data: Sequence[str], households: Sequence[str]) -> Survey:
    echo(plan.title)
    if plan.description and not data:
        echo("\n".join(textwrap.fill(part, 100) for part in re.split(r"\n\s*\n", plan.description)))
    survey = checking.survey_of(plan, checking.read_data(plan, data, households))
    if checking.SYNTHETIC in survey._notes:
        echo(f"\n{checking.SYNTHETIC}")
    sample = checking.check(plan, survey)
    echo(f"\n{survey!r}" if sample is None else f"\n{pd.DataFrame(sample.tally()).to_string(index=False)}")
    return survey


def _mark_synthetic(result: Result) -> None:
    """In the title, which figures and tables carry."""
    record = result._record
    if checking.SYNTHETIC in record.notes and "synthetic" not in record.title.lower():
        result._record = dataclasses.replace(record, title=f"{record.title} (synthetic data)")


def _compute(plan: Plan, request: Request, fit: Fit) -> Result | pd.DataFrame:
    accepted = request.parameters | ({"progress", "workers"} if "options" in request.parameters else set())
    machine = {key: plan.fit[key] for key in ("progress", "workers") if key in plan.fit and key in accepted}
    with at(request.key):
        value = getattr(fit, request.method)
        value = value(**machine | request.keywords) if callable(value) else value
    if isinstance(value, xr.DataArray | xr.Dataset) and "draw" not in value.dims:
        return (
            (value.to_dataset(name="value") if isinstance(value, xr.DataArray) else value).to_dataframe().reset_index()
        )
    if isinstance(value, xr.DataArray | xr.Dataset):
        record = fit._record.derived(request.method.replace("_", " ").capitalize())
        value = (
            Estimates._of(record, value) if isinstance(value, xr.DataArray) else Result({"posterior": value}, record)
        )
    if isinstance(value, Result):
        _mark_synthetic(value)
    return value


def _text(name: str, result: Result | pd.DataFrame) -> str:
    if isinstance(result, pd.DataFrame):
        return f"{name}\n{result.to_string(index=False, max_rows=80, float_format='{:.4g}'.format)}"
    bare = copy.copy(result)  # its notes were shown as they arose
    bare._record = dataclasses.replace(result._record, notes=[])
    return repr(bare)


def _write(result: Result | pd.DataFrame, stem: Path) -> list[Path]:
    written = [stem.with_suffix(".csv")]
    with replacing(written[0]) as temporary:
        (result if isinstance(result, pd.DataFrame) else result.summary()).to_csv(temporary, index=False)
    if isinstance(result, pd.DataFrame):
        return written
    written.append(result.save(stem.with_suffix(".nc")))
    if hasattr(result, "plot"):
        import matplotlib

        matplotlib.use("Agg")
        try:
            figure = result.plot()
        except SpecificationError as error:
            echo(f"No figure for {stem.name}: {error}", err=True)
            return written
        with replacing(stem.with_suffix(".png")) as temporary:
            figure.savefig(temporary, dpi=150)
        written.append(stem.with_suffix(".png"))
    return written
