"""Reading top codes, brackets, blanks and losses from a survey, and refusing those that make no sense."""

import numpy as np

from bayesdecomp.equations.earnings import Income, Profits
from bayesdecomp.equations.identification import dependent_columns
from bayesdecomp.equations.records import Records
from bayesdecomp.equations.tail import ROUNDING, capped_rows, top_codes
from bayesdecomp.errors import DataError, SpecificationError, warn
from bayesdecomp.formulas.terms import Terms
from bayesdecomp.methods.incomes import money
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.survey.sample import Sample

TOP_CODED, BRACKETED, IMPUTED, LOST, IN_THE_TAIL = (
    "top-coded",
    "in a bracket",
    "imputed",
    "loss or zero",
    "in the Pareto tail",
)


def records_of(income: Income, sample: Sample, earns: Array) -> tuple[Records, Array]:
    """Also the earners of whom the model can say nothing, and whose amount is therefore required."""
    amount, name = sample.numbers(income.amount), income.amount.text
    low, high, blank = amount.copy(), amount.copy(), earns & np.isnan(amount)

    codes = top_codes(income.top_code, sample)
    if isinstance(income.top_code, str) and isinstance(income, Profits):
        codes = np.nan_to_num(
            _of_household(sample, income.top_code, np.where(np.isinf(codes), np.nan, codes)), nan=np.inf
        )
    capped = capped_rows(np.where(np.isfinite(amount), amount, 0), codes, sample, name, earns)
    if income.brackets is not None:
        ends, stated = _brackets(income, sample, earns, np.where(capped, codes, amount), capped)
        low[blank], high[blank], blank = ends[0, blank], ends[1, blank], blank & ~stated
    low[blank], high[blank] = -np.inf, np.inf
    low[capped], high[capped] = codes[capped], np.inf
    low[~earns] = high[~earns] = 0.0
    return Records(earns, low, high, capped, income.in_logs), blank & (income.missing != "impute")


def _of_household(sample: Sample, name: str, values: Array) -> Array:
    return np.asarray(
        money.household_value(sample.replacing({name: values}), name, "Give the household's.", sparse=True)
    )


def _brackets(income: Income, sample: Sample, earns: Array, amount: Array, capped: Array) -> tuple[Array, Array]:
    """Both ends, infinite where open, and the rows that state either."""
    assert income.brackets is not None
    names = first, second = income.brackets
    ends = np.array([sample.numbers(f"`{name}`" if name in sample.survey.frame else name) for name in names], float)
    if isinstance(income, Profits):
        ends = np.array([_of_household(sample, name, end) for name, end in zip(names, ends, strict=True)])
    # Beside an amount, many files fill the bracket with zeros.
    stated = earns & ~np.isnan(ends).all(axis=0) & (np.isnan(amount) | (np.nan_to_num(ends) != 0).any(axis=0))
    low, high = ends = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
    sample.refuse(
        stated & ((low > high) | (low == np.inf) | (high == -np.inf)),
        f"The ends of the bracket are reversed: {first!r} is above {second!r} in",
        "Give brackets=(lower, upper), and write an open top as inf or leave it blank.",
    )
    slack = ROUNDING * np.abs(amount)
    sample.refuse(
        stated & ((amount + slack < low) & ~capped | (amount - slack > high)),
        f"{income.amount.text!r} lies outside its bracket, from {first!r} to {second!r}, in",
        "Put all three in the same money, or blank whichever is wrong: a bracket counts where the amount is missing.",
    )
    if income.in_logs:
        sample.refuse(
            stated & np.isnan(amount) & ((high <= 0) | ((low < 0) & np.isfinite(low))) & (low < high),
            f"The bracket from {first!r} to {second!r} holds losses, which log() cannot, in",
            "Write an open bottom as 0, and blank both ends where they are a code for no answer. For bands of losses, "
            "model the amount without log().",
        )
        sample.refuse(
            stated & np.isnan(amount) & (high <= 0) & (income.losses != "separate"),
            f"Both ends of the bracket, {first!r} and {second!r}, are zero or negative in",
            "Blank them where they are a code for no answer. If that is the amount, pass losses='separate'.",
        )
        ends[0, (low == 0) & (high > 0)] = -np.inf
    return ends, stated


def require_identified(records: Records, sample: Sample, rows: Array, terms: Terms, places: Array, name: str) -> None:
    """`rows` are one equation's earners, and `places` their rows of `terms`."""
    low, high = records.bounds[:, rows]
    closed, design = np.isfinite(low) & np.isfinite(high), terms.matrix[places]
    if not closed.any():
        raise DataError(
            f"{name} has nothing uncensored: every amount is top-coded, in an open bracket, missing or a loss, in "
            f"{sample.describe(rows)}. Merge it with another segment, or check the top code and the brackets."
        )
    if (low < high)[closed].any() and low.max() <= high.min():
        raise DataError(
            f"The brackets of {name} all share a point, so they show no spread: {sample.describe(rows)}. It takes "
            "three bands or more. Merge it with another segment."
        )
    if closed.all() or closed.sum() <= design.shape[1] + 1 or not np.isfinite(design).all():
        return
    for column in sorted(dependent_columns(design[closed]).keys() - dependent_columns(design).keys()):
        # The rows that break the dependence are the ones that alone would identify the coefficient.
        others = np.delete(design, column, axis=1)
        left = design[:, column] - others @ np.linalg.lstsq(others[closed], design[closed, column])[0]
        raise DataError(
            f"The coefficient of {terms.columns[column]!r} in {name} rests on amounts that are all top-coded, in an "
            f"open bracket, missing or a loss: {sample.describe(rows[np.abs(left) > 1e-6 * np.abs(left).max()])}. "
            "Merge their category with another, or drop the term."
        )


def require_a_mean(income: Income, records: Records, sample: Sample, name: str) -> None:
    if income.family == "student_t" and income.in_logs and records.open_top.any():
        raise SpecificationError(
            f"Student-t errors in logs give no mean to the incomes of {name} that have no upper bound, in "
            f"{sample.describe(records.open_top)}. Add tail='pareto', or use family='normal'."
        )


def report(income: Income, records: Records, sample: Sample, has_tail: bool) -> None:
    """Count the rows that the model completes, and say what that assumes."""
    name, banded = repr(income.amount.text), records.bounded & ~records.capped
    for rows, what in (
        (records.capped, TOP_CODED),
        (banded, BRACKETED),
        (records.silent, IMPUTED),
        (records.lost, LOST),
    ):
        if rows.any():
            sample.mark(rows, what)
    if records.lost.any():
        note = (
            f"Losses and zeros of {name} ({_shares(records.lost, records, sample)}) are kept beside its regression. "
            "The factor `residuals` moves their share and their size."
        )
        sample.notes += [note] * (note not in sample.notes)
    if income.top_code is not None and not records.capped.any():
        warn(
            sample.notes,
            f"No amount of {name} reaches its top code, so top_code changes nothing. Check that it is in the data's "
            "own money, and for the same period of pay.",
            about=name,
        )
    if records.open_top.any() and not has_tail:
        what = f"{name} ({_shares(records.open_top, records, sample)})"
        warn(
            sample.notes,
            f"Incomes with no upper bound are completed from the regression's own errors: {what}. Real tails are "
            "seldom that shape, and intervals do not allow for another: even the Gini's can be several times too "
            "narrow. Add tail='pareto', which does.",
            about=what,
        )
    if records.silent.any():
        what = f"{name} ({_shares(records.silent, records, sample)})"
        warn(
            sample.notes,
            f"Missing amounts are imputed: {what}. That assumes them missing at random: given the formula's terms, "
            "those who do not answer earn what the others do. Try imputed_shift=0.2 in decompose() to see how much "
            "results depend on it.",
            about=what,
        )


def summary(sample: Sample) -> str | None:
    """The counts of completed rows, for a result's notes."""
    counts = [
        f"{what}, "
        + " and ".join(
            f"{count:,}" + f" in {label}" * (sample.survey.period is not None)
            for label, count in zip(sample.periods, sample.marked[what], strict=True)
        )
        for what in (TOP_CODED, BRACKETED, IMPUTED, IN_THE_TAIL)
        if what in sample.marked
    ]
    if not counts:
        return None
    return (
        f"Rows whose incomes each draw completes: {'; '.join(counts)}. completion_share is their part of each variance."
    )


def _shares(rows: Array, records: Records, sample: Sample) -> str:
    count = len(sample.periods)
    some, every = (np.bincount(sample.period, sample.weight * each, count) for each in (rows, records.earns))
    places = [f" in {label}" * (sample.survey.period is not None) for label in sample.periods]
    return ", ".join(f"{some[n] / every[n]:.1%} of earners{place}" for n, place in enumerate(places) if some[n])
