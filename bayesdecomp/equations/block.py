"""A block: one formula's equations, for every period and segment, on a shared design."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesdecomp.equations.equation import Equation
from bayesdecomp.equations.families.family import Family
from bayesdecomp.equations.identification import dependent_columns, require_full_rank
from bayesdecomp.equations.priors import Prior, PriorSet, default_scales
from bayesdecomp.equations.widening import prior_width
from bayesdecomp.errors import DataError, SpecificationError, unknown, warn
from bayesdecomp.formulas.terms import Terms
from bayesdecomp.runtime.arrays import Array, combine, encode
from bayesdecomp.survey.sample import Sample

MOST_SEGMENTS = 100
ROWS_PER_PARAMETER = 5
# An equation with more numbers in its design than this keeps no copy of its own.
LARGEST_COPY = 500_000


@dataclass(frozen=True, eq=False)
class Part:
    """One right-hand side. It has one index, or one for each of `states`."""

    terms: Terms
    name: str = ""  # empty for the main part
    states: Sequence[Hashable] | None = None
    informative: Array | None = None  # the block's rows that identify it, if not all that are fitted

    @property
    def indices(self) -> int:
        return 1 if self.states is None else len(self.states)


@dataclass(frozen=True)
class Cell:
    """The rows that one equation learns from: a mask of the block's, their places in the sample, and weights."""

    name: str
    inside: Array
    rows: Array
    weight: Array  # mean one


class Cells:
    """`rows` are all sample rows that the equations may be applied to, `fitted` marks those they learn from.

    Every other array here, the parts' matrices included, has one entry for each of `rows`.
    """

    pooled = False
    parts: list[Part]

    def __init__(
        self, name: str, sample: Sample, rows: Array, *, fitted: Array | None = None, by: Sequence[str] = ()
    ) -> None:
        self.name, self.rows, self.by, self.periods = name, rows, list(by), sample.periods
        self.fitted, self.period = np.ones(len(rows), bool) if fitted is None else fitted, sample.period[rows]
        self.segment, self.segments = _segments(sample, rows, self.by)

    @property
    def layout(self) -> list[tuple[Part, slice, slice]]:
        """Each part with its indices and its columns in the coefficient matrix."""
        index = np.cumsum([0, *(part.indices for part in self.parts)])
        column = np.cumsum([0, *(len(part.terms.columns) for part in self.parts)])
        return [(p, slice(*index[n : n + 2]), slice(*column[n : n + 2])) for n, p in enumerate(self.parts)]

    def cell(self, sample: Sample, period: int | None, segment: int, period_scale: Array | None = None) -> Cell:
        inside = self.fitted & (self.segment == segment) & (sample.weight[self.rows] > 0)
        name = self.name + f" [{self.segments[segment]}]" * bool(self.by)
        if period is not None:
            inside &= self.period == period
            name += f" in {sample.periods[period]}" * (sample.survey.period is not None)
        weight = sample.weight[self.rows[inside]]
        if len(weight):
            if period_scale is not None:
                weight = weight * period_scale[self.period[inside]]
            # Rounded, because NUTS would amplify the last bit in which rescaled weights differ.
            weight = (weight / weight.max()).astype(np.float32).astype(float)
            weight = weight / weight.mean()
        return Cell(name, inside, self.rows[inside], weight)


class Block(Cells):
    """The equations of one likelihood family.

    With `pooled`, one equation covers all periods. With `lenient`, a column that an equation's own rows cannot
    identify has its coefficient fixed at zero instead of being refused; the caller must say what that means.
    `period_scale` multiplies each period's weights.
    """

    def __init__(
        self,
        name: str,
        family: Family,
        sample: Sample,
        rows: Array,
        parts: list[Part],
        response: Array,
        *,
        fitted: Array | None = None,
        by: Sequence[str] = (),
        priors: Mapping[str, Prior] | None = None,
        pooled: bool = False,
        lenient: bool = False,
        period_scale: Array | None = None,
    ) -> None:
        super().__init__(name, sample, rows, fitted=fitted, by=by)
        self.family, self.parts, self.response = family, parts, response
        self.pooled, self.lenient, self._period_scale = pooled, lenient, period_scale
        if pooled:
            sample.join_designs()
        self._check_priors(priors or {})
        self._design = np.hstack([part.terms.matrix for part in parts]) if parts[1:] else parts[0].terms.matrix
        for column in np.flatnonzero(~np.isfinite(self._design[self.fitted]).all(axis=0)):
            raise DataError(
                f"{[c for part in parts for c in part.terms.columns][column]!r} in {name} is not finite in "
                f"{sample.describe(rows[self.fitted & ~np.isfinite(self._design[:, column])])}. Look for a log "
                "of zero or a division by zero."
            )
        free = [self._free(sample, segment) for segment in range(len(self.segments))]
        #: By period, then segment.
        self.equations = [
            [self._equation(sample, period, segment, mask, priors or {}) for segment, mask in enumerate(free)]
            for period in ([None] if pooled else range(len(sample.periods)))
        ]

    def variable(self, part: Part) -> str:
        """The name of a part's coefficients in a posterior."""
        return f"{self.name}_{part.name}" if part.name else self.name

    def _free(self, sample: Sample, segment: int) -> Array:
        """The coefficients to estimate: all but those that the segment itself makes redundant."""
        free = np.zeros((self.layout[-1][1].stop, self._design.shape[1]), bool)
        for part, indices, columns in self.layout:
            free[indices, columns] = True
            if len(self.segments) == 1:
                continue
            usable = np.isfinite(part.terms.matrix).all(axis=1)
            inside = part.terms.matrix[usable & (self.segment == segment)]
            redundant = dependent_columns(inside) if len(inside) > inside.shape[1] else {}
            for column in redundant.keys() - (dependent_columns(part.terms.matrix[usable]) if redundant else ()):
                free[indices, columns.start + column] = False
                term, place = part.terms.columns[column], f"segment {self.segments[segment]} of {self.name}"
                what = f"{term!r} adds nothing within {place}"
                warn(sample.notes, f"{what}, so its coefficient there is fixed at zero.", about=what)
        return free

    def _equation(
        self, sample: Sample, period: int | None, segment: int, free: Array, given: Mapping[str, Prior]
    ) -> Equation:
        cell = self.cell(sample, period, segment, self._period_scale)
        name, inside, weight = cell.name, cell.inside, cell.weight
        informative = [inside if part.informative is None else inside & part.informative for part in self.parts]
        free = free.copy()
        for (part, indices, columns), rows in zip(self.layout, informative, strict=True):
            kept, count = free[indices.start, columns], int(rows.sum())
            needed = int(free[indices].sum())
            if count <= needed + 1:
                raise DataError(
                    f"{name} has {count} rows for {needed} coefficients. Merge segments, widen `where`, or use "
                    "fewer terms."
                )
            if self.lenient:
                redundant = list(dependent_columns(part.terms.matrix[rows][:, kept]))
                free[indices, columns.start + np.flatnonzero(kept)[redundant]] = False
            else:
                require_full_rank(part.terms.matrix[rows][:, kept], np.array(part.terms.columns)[kept].tolist(), name)
            if count < ROWS_PER_PARAMETER * needed:
                what = f"{name} has only {count} rows for {needed} coefficients"
                warn(sample.notes, f"{what}; trust it little.", about=what)
        response, design = self.response[:, inside], self._design[inside]
        labels, prior = self._prior(design, response, weight, free, [rows[inside] for rows in informative], given)
        matrix, within = (self._design, inside) if design.size > LARGEST_COPY else (design, None)
        return Equation(name, self.family, period, cell.rows, matrix, response, weight, free, labels, prior, within)

    def _prior(
        self,
        design: Array,
        response: Array,
        weight: Array,
        free: Array,
        informative: list[Array],
        given: Mapping[str, Prior],
    ) -> tuple[list[str], PriorSet]:
        scalars = self.family.scalar_priors(response, weight)
        transform = np.eye(int(free.sum()) + len(scalars))
        labels: list[str] = []
        priors: list[Prior] = []
        for (part, indices, columns), rows in zip(self.layout, informative, strict=True):
            kept: list[int] = np.flatnonzero(free[indices.start, columns]).tolist()
            intercept = None if part.terms.intercept is None else kept.index(part.terms.intercept)
            means, widths = default_scales(design[rows][:, np.add(columns.start, kept)], weight[rows], intercept)
            for position, prefix in enumerate(_prefixes(part), indices.start):
                centre, spread = self.family.index_scale(position, response, weight)
                spread = spread if intercept is not None else float(np.hypot(centre, spread))
                chosen, start = _replacements(part, prefix, given), len(priors)
                for place, column in enumerate(kept):
                    labels.append(prefix + part.terms.columns[column])
                    default = Prior(centre if place == intercept else 0.0, spread * widths[place])
                    priors.append(chosen.get(column, default))
                if intercept is not None and part.terms.intercept not in chosen:
                    transform[start + intercept, start : len(priors)] = means
        labels += scalars
        priors += [given.get(label, Prior(*default)) for label, default in scalars.items()]
        mean, sd, df = np.array([(prior.mean, prior.sd, prior.df or 0) for prior in priors], float).T.copy()
        return labels, PriorSet(transform, mean, sd * prior_width(), df)

    def _check_priors(self, given: Mapping[str, Prior]) -> None:
        scalars = list(self.family.scalar_priors(self.response[:, self.fitted], np.ones(self.fitted.sum())))
        for key, prior in given.items():
            if not isinstance(prior, Prior):
                raise SpecificationError(f"The prior for {key!r} must be a bd.Prior(mean, sd), not {prior!r}.")
            if prior.distribution is not None:
                raise SpecificationError(
                    f"{self.name} takes no prior by name, as the one for {key!r} is. Write bd.Prior(mean, sd); names "
                    "go in the equations of EarningsModel, HouseholdModel and Regression."
                )
            places = [(part, prefix) for part in self.parts for prefix in _prefixes(part)]
            if key not in scalars and not any(_replacements(*place, {key: prior}) for place in places):
                known = [f"{p.name}:" * bool(p.name) + term.name for p in self.parts for term in p.terms.terms]
                raise SpecificationError(f"In the priors of {self.name}: {unknown('term', key, known + scalars)}")


def _prefixes(part: Part) -> list[str]:
    return [f"{state}:" for state in part.states] if part.states is not None else [f"{part.name}:" * bool(part.name)]


def _replacements(part: Part, prefix: str, given: Mapping[str, Prior]) -> dict[int, Prior]:
    """The user's priors by column. A single state or column outranks its whole term."""
    keys = [(key.removeprefix(prefix), 1, prior) for key, prior in given.items() if key.startswith(prefix)]
    keys += [(key, 0, prior) for key, prior in given.items() if not part.name]
    ranked = sorted(keys, key=lambda item: (item[1], -len(part.terms.positions(item[0]))))
    return {column: prior for name, _, prior in ranked for column in part.terms.positions(name)}


def _segments(sample: Sample, rows: Array, by: list[str]) -> tuple[Array, list[str]]:
    """Each row's segment, and labels such as 'female=1, urban=0' in sorted order."""
    coded = [encode(sample[name][rows]) for name in by]
    code, first = combine([codes for codes, _ in coded], len(rows))
    if len(first) > MOST_SEGMENTS:
        raise DataError(f"by={by} makes {len(first):,} segments; the limit is {MOST_SEGMENTS}. Group its values.")
    order = sorted(range(len(first)), key=lambda cell: [codes[first[cell]] for codes, _ in coded])
    labels = [
        ", ".join(f"{name}={levels[codes[first[cell]]]}" for name, (codes, levels) in zip(by, coded, strict=True))
        for cell in order
    ]
    return np.argsort(order)[code], labels
