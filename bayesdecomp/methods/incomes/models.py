"""`EarningsModel` and `HouseholdModel` (Bourguignon, Ferreira and Lustig, 2005, chapter 2)."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, cast

import numpy as np

from bayesdecomp.equations.custom.own import FromPyMC
from bayesdecomp.equations.descriptions import Choice, Description, Discrete, column_names, text_or_none
from bayesdecomp.equations.earnings import Earnings, ErrorFamily, Losses, Missing, Profits
from bayesdecomp.equations.families.types import TypesFamily
from bayesdecomp.equations.priors import Prior
from bayesdecomp.equations.tail import TailChoice, TopCode, tail_of
from bayesdecomp.errors import SpecificationError, warn
from bayesdecomp.formulas.expressions import Expression
from bayesdecomp.inference.posterior import Posterior
from bayesdecomp.inference.sampling import Settings
from bayesdecomp.inference.tail_posterior import tail_priors
from bayesdecomp.methods.base.equations import EquationModel, ModelType, custom_defaults
from bayesdecomp.methods.incomes import taxation
from bayesdecomp.methods.incomes.assembly import assemble
from bayesdecomp.methods.incomes.fit import IncomeFit
from bayesdecomp.methods.incomes.money import PriceIndex, ScaleChoice, check_price_index, check_scale
from bayesdecomp.methods.incomes.outline import Outline
from bayesdecomp.methods.incomes.own import Stand
from bayesdecomp.methods.incomes.system import IncomeSystem
from bayesdecomp.results.record import Columns
from bayesdecomp.runtime.parallel import Runner
from bayesdecomp.simulation.processes.characteristics import Mover
from bayesdecomp.simulation.taxes.people import TAXES
from bayesdecomp.simulation.taxes.schedule import Taxes
from bayesdecomp.specification import as_list
from bayesdecomp.survey.sample import Sample
from bayesdecomp.survey.table import Survey

RESERVED = (
    *("prices", "residuals", "occupation", "population", "selection", "employment", "hours", "profits"),
    *("earnings", "household_size", "activity", "total", "remainder", "period", "chain", "draw", "types"),
)
# Normal errors this few standard deviations apart look like one normal error.
LEAST_SEPARATION = 1.5
LEAST_SHARE = 0.01
# From here a fit and its decomposition outlast the start of a worker.
MANY_ROWS = 50_000
# What a file that has no `prices_of` is read as.
AS_SAVED = "as saved"


def _check_mapping(name: str, value: object, kinds: tuple[type, ...], example: str) -> None:
    if not isinstance(value, Mapping):
        raise SpecificationError(f"`{name}` must be a dict from names to {example}, not {value!r:.60}.")
    for key, item in value.items():
        if not isinstance(item, kinds):
            raise SpecificationError(f"`{name}` must map names to {example}, but {key!r} is {item!r:.60}.")


class IncomeModel(EquationModel[IncomeFit[ModelType], IncomeSystem]):
    fit_type = IncomeFit
    formerly: ClassVar[Mapping[str, object]] = {"prices_of": AS_SAVED}
    characteristics: Mapping[str, Discrete | Mover | FromPyMC]
    derived: Mapping[str, str]
    price_index: PriceIndex | None
    prices_of: Hashable | None
    money: str | Sequence[str] | None
    taxes: Taxes | None
    net_income: str | None
    _as_saved = False

    def __post_init__(self) -> None:
        movers = "Ordered, Choice, RankMatch, LocationScale, Reweight or Pairing"
        _check_mapping("characteristics", self.characteristics, (Discrete, Mover, FromPyMC), movers)
        _check_mapping("derived", self.derived, (str,), "expressions, as in {'exper': 'age - school - 6'}")
        if wrong := [key for key in (*self.characteristics, *self.derived) if not isinstance(key, str) or not key]:
            raise SpecificationError(f"The names in `characteristics` and `derived` must be text, not {wrong}.")
        for text in self.derived.values():
            Expression(text)
        for name in self.characteristics.keys() & set(RESERVED):
            raise SpecificationError(f"A characteristic cannot be named {name!r}, which has a meaning already.")
        column_names("money", self.money)
        taxation.check_taxes(self.taxes, self.net_income)
        if self.taxes is not None and TAXES in self.characteristics:
            raise SpecificationError(f"With `taxes`, a characteristic cannot be named {TAXES!r}.")
        if isinstance(self.prices_of, str) and self.prices_of == AS_SAVED:
            vars(self).update(prices_of=None, _as_saved=True)
        check_price_index(self.price_index, self.prices_of)

    def _fit_one(self, survey: Survey, settings: Settings, runner: Runner) -> IncomeFit[ModelType]:
        if len(survey.frame) >= MANY_ROWS:
            runner.anticipate(__name__, "nutpie")
        # Only a saved fit's own draws need the old rules.
        model = copy.copy(self) if self._as_saved else self
        vars(model).pop("_as_saved", None)
        return super(IncomeModel, model)._fit_one(survey, settings, runner)

    def _equations(self) -> list[Description | FromPyMC]:
        """Its income and occupation equations."""
        raise NotImplementedError

    def _priors(self, prepared: IncomeSystem) -> Columns:
        tails = tail_priors(tail for _, tail in prepared.tails)
        return {name: [*column, *tails.get(name, ())] for name, column in super()._priors(prepared).items()}

    def _sampling_defaults(self) -> Mapping[str, float]:
        return custom_defaults([*self._equations(), *self.characteristics.values()])

    def _assembled(self, sample: Sample, roles: Mapping[str, str], outline: Callable[[Stand], Outline]) -> IncomeSystem:
        sample.derive({name: Expression(text) for name, text in self.derived.items()})
        for role, condition in roles.items():
            sample.assign_role(role, condition)
        stand = Stand(sample)
        movers = {n: stand.choice(m, n) if isinstance(m, FromPyMC) else m for n, m in self.characteristics.items()}
        shared = replace(
            outline(stand),
            characteristics=movers,
            derived=self.derived,
            price_index=self.price_index,
            prices_of=self.prices_of,
            money=[*as_list(self.money), *as_list(self.net_income)],
            taxes=self.taxes,
            net_income=self.net_income,
            as_saved=self._as_saved,
            own=stand.own,
        )
        return assemble(shared, sample)

    def _review(self, posterior: Posterior) -> None:
        super()._review(posterior)
        system = cast(IncomeSystem, posterior.system)
        taxation.review(system.taxing, system, system.processes)
        for equation in system.equations:
            if not isinstance(family := equation.family, TypesFamily):
                continue
            scalars = equation.unpack(posterior.raw[..., system.slices[equation]])[1]
            separation = np.diff(family.premia(scalars)) / np.exp(scalars[..., :1])
            doubtful = (separation.min(axis=-1) < LEAST_SEPARATION) | (
                family.shares(scalars).min(axis=-1) < LEAST_SHARE
            )
            if doubtful.mean() > 0.2:
                what = f"{equation.name} ({doubtful.mean():.0%} of draws)"
                warn(
                    system.sample.notes,
                    f"The types of {what} are barely identified: two all but coincide, or one is all but empty. "
                    "Their shares reflect the prior; use fewer types.",
                    about=what,
                )


@dataclass(frozen=True)
class EarningsModel(IncomeModel["EarningsModel"]):
    """Inequality between earners, from one regression.

    Parameters
    ----------
    formula
        Such as "log(wage) ~ educ + exper + (1 | region)", or a `FromPyMC`. Statistics are of the amount inside `log()`.
    by
        Columns whose values each get their own coefficients.
    family
        The errors' distribution: "normal", or "student_t" to resist outliers.
    sigma
        A formula for the log of the errors' scale, as in "~ educ".
    selection
        Heckman's correction, as "works ~ terms". The survey then holds non-workers too.
    hours
        "hours ~ terms", censored at zero and correlated with the wage. Earnings are then wage times hours.
    types
        How many latent types of earner there are, each with its own intercept.
    top_code
        A number, {period: number} or a column, in the data's own money. An amount at or above it means "at least this".
    brackets
        Two columns. Where the amount is missing it lies between them; a blank, inf, and 0 in logs are open ends.
    missing
        "drop" leaves out an earner with no amount. "impute" draws it, as missing at random.
    tail
        "pareto" or a `ParetoTail`: the highest amounts, capped ones included, follow a generalised Pareto distribution.
    losses
        "separate" keeps losses and zeros beside a regression in logs. "refuse" stops at them.
    priors
        A `Prior` for any term or scalar, by its label in `show_priors`.
    characteristics
        Columns that become factors of their own, by factor name, in the order in which they are determined.
    derived
        Columns defined by expressions, recomputed when what they use changes: {"exper": "age - school - 6"}.
    price_index
        {period: index}, with any base; "mean" to divide each period by its mean income; or None.
    prices_of
        The period whose prices results are in. By default the one whose index is 1 or 100, or else the first.
    money
        Covariates that are amounts of money, so that the price index applies to them too.
    taxes
        {period: rule}, which adds the factor `taxes`. A rule is a `Schedule`, `EstimatedTaxes()`, or a function from a
        table of people to each row's taxes less benefits. A list of rules is added up.
    net_income
        The column of observed incomes after taxes and benefits. They come back exactly when nothing is switched.

    Examples
    --------
    >>> model = bd.EarningsModel("log(wage) ~ educ + exper", price_index={1978: 100, 1985: 165})
    >>> model.fit(bd.Survey(bd.datasets.cps(), period="year")).decompose(1978, 1985)
    """

    formula: str | FromPyMC
    _: KW_ONLY
    by: str | Sequence[str] | None = None
    family: ErrorFamily = "normal"
    sigma: str | None = None
    selection: str | None = None
    hours: str | None = None
    types: int = 1
    top_code: TopCode | None = None
    brackets: tuple[str, str] | None = None
    missing: Missing = "drop"
    tail: TailChoice | None = None
    losses: Losses = "refuse"
    priors: Mapping[str, Prior] = field(default_factory=dict)
    characteristics: Mapping[str, Discrete | Mover | FromPyMC] = field(default_factory=dict)
    derived: Mapping[str, str] = field(default_factory=dict)
    price_index: PriceIndex | None = None
    prices_of: Hashable | None = None
    money: str | Sequence[str] | None = None
    taxes: Taxes | None = None
    net_income: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._equations()
        vars(self).update(brackets=self.brackets and tuple(self.brackets))

    def _as_recorded(self, plain: Description | FromPyMC) -> Earnings:
        return replace(
            cast(Earnings, plain),
            top_code=self.top_code,
            brackets=self.brackets,
            missing=self.missing,
            tail=self.tail,
            losses=self.losses,
        )

    def _equations(self) -> list[Description | FromPyMC]:
        own = self.formula if isinstance(self.formula, FromPyMC) else None
        plain = Earnings(
            f"{own.outcome} ~ 1" if own else cast(str, self.formula),
            by=self.by,
            family=self.family,
            sigma=self.sigma,
            selection=self.selection,
            hours=self.hours,
            types=self.types,
            priors=self.priors,
        )
        whole = self._as_recorded(plain)
        if own is None:
            return [whole]
        if self.top_code is not None or self.brackets is not None:
            raise SpecificationError(
                "`top_code` and `brackets` change the likelihood, and a FromPyMC has its own. Use a formula for them."
            )
        if plain != Earnings(plain.formula, by=self.by) or (self.by and own.by):
            raise SpecificationError(
                "A FromPyMC has its own likelihood and priors, so leave out `family`, `sigma`, `selection`, `hours`, "
                "`types` and `priors`; and give `by` once."
            )
        return [replace(own, by=own.by or self.by)]

    def prepare(self, survey: Survey) -> IncomeSystem:
        def outline(stand: Stand) -> Outline:
            (equation,) = self._equations()
            income = self._as_recorded(stand.income(equation, "earnings", Earnings))
            stand.own += [(income, equation)] if isinstance(equation, FromPyMC) else []
            return Outline({"earnings": income})

        return self._assembled(Sample(survey), {}, outline)


@dataclass(frozen=True)
class HouseholdModel(IncomeModel["HouseholdModel"]):
    """Inequality of household income, from who works at what and what they earn.

    Parameters
    ----------
    occupation
        `Choice` equations for one column, in the order in which members decide. Later ones may use
        `head(status)` and `head(earnings)`. People whom none covers keep their state.
    earnings
        `Earnings` equations by state. A state without one earns nothing.
    profits
        `Profits` equations for family businesses, by name.
    characteristics
        Columns that become factors of their own, by factor name, in the order in which they are determined.
    derived
        Columns defined by expressions, recomputed when what they use changes: {"exper": "age - school - 6"}.
    head, spouse
        A column or condition that is true for one member of each household (at most one, for `spouse`).
    other_income
        Person-level columns, summed within the household.
    scale
        "per_capita", "sqrt", "oecd" (modified), an exponent on household size, a column with the household's
        divisor, or (column of adult equivalents, exponent).
    is_child
        The condition that makes a member a child, in the "oecd" scale and among those whom `children` counts.
    children
        The column that counts children. If a characteristic moves it, household size follows.
    price_index
        {period: index}, with any base; "mean" to divide each period by its mean income; or None.
    prices_of
        The period whose prices results are in. By default the one whose index is 1 or 100, or else the first.
    money
        Covariates that are amounts of money, besides the incomes, so that the price index applies to them too.
    taxes
        {period: rule}, which adds the factor `taxes`. A rule is a `Schedule`, `EstimatedTaxes()`, or a function from a
        table of people to each row's taxes less benefits. A list of rules is added up.
    net_income
        The column of observed incomes after taxes and benefits. They come back exactly when nothing is switched.
    tail
        "pareto" or a `ParetoTail` for the highest household incomes, after `scale`. Capped earnings and profits are
        then completed from a Pareto tail too.

    Notes
    -----
    A household's value (a profit, a scale, `children`, a `per_household` characteristic) may be in any one
    member's row or in all. Members with different values are refused.

    Examples
    --------
    >>> model = bd.HouseholdModel(
    ...     bd.Choice("status ~ educ + age", base="none", where="age >= 15"),
    ...     {state: bd.Earnings("log(earnings) ~ educ + age") for state in ("wage", "self")},
    ...     other_income="other",
    ... )
    >>> people = bd.datasets.synthetic_households(400)
    >>> model.fit(bd.Survey(people, period="year", household="hh")).decompose(2000, 2010)
    """

    occupation: Choice | FromPyMC | Sequence[Choice | FromPyMC] = ()
    earnings: Mapping[Any, Earnings | FromPyMC] = field(default_factory=dict)
    _: KW_ONLY
    profits: Mapping[str, Profits | FromPyMC] = field(default_factory=dict)
    characteristics: Mapping[str, Discrete | Mover | FromPyMC] = field(default_factory=dict)
    derived: Mapping[str, str] = field(default_factory=dict)
    head: str | None = None
    spouse: str | None = None
    other_income: str | Sequence[str] | None = None
    scale: ScaleChoice = "per_capita"
    is_child: str = "age < 14"
    children: str | None = None
    price_index: PriceIndex | None = None
    prices_of: Hashable | None = None
    money: str | Sequence[str] | None = None
    taxes: Taxes | None = None
    net_income: str | None = None
    tail: TailChoice | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        tail_of(self.tail)
        choices = as_list(self.occupation)
        if not all(isinstance(choice, Choice | FromPyMC) and not choice.per_household for choice in choices):
            raise SpecificationError(
                "`occupation` must be a list of Choice equations for people (not per_household), as in "
                "[bd.Choice('status ~ educ', base='none')]."
            )
        if len({choice.outcome_column for choice in choices}) > 1:
            raise SpecificationError("All `occupation` equations must have the same column as their outcome.")
        _check_mapping(
            "earnings", self.earnings, (Earnings, FromPyMC), "Earnings equations, as in {'wage': bd.Earnings(...)}"
        )
        _check_mapping(
            "profits", self.profits, (Profits, FromPyMC), "Profits equations, as in {'farm': bd.Profits(...)}"
        )
        if not choices and not self.earnings:
            raise SpecificationError("A HouseholdModel needs `occupation` or `earnings` equations.")
        for name in {*map(str, self.earnings)} & {*map(str, self.profits)}:
            raise SpecificationError(f"{name!r} names both earnings and profits. Rename one and give it `states`.")
        check_scale(self.scale)
        for name in ("head", "spouse", "children", "is_child"):
            text_or_none(name, getattr(self, name), "a column" + " or a condition" * (name != "children"))
        if self.scale == "oecd" and not self.is_child:
            raise SpecificationError("scale='oecd' needs `is_child`, a condition such as 'age < 14'.")
        column_names("other_income", self.other_income)

    def _equations(self) -> list[Description | FromPyMC]:
        return [*as_list(self.occupation), *self.earnings.values(), *self.profits.values()]

    def prepare(self, survey: Survey) -> IncomeSystem:
        def outline(stand: Stand) -> Outline:
            incomes = {str(key): stand.income(each, f"earnings_{key}", Earnings) for key, each in self.earnings.items()}
            incomes |= {str(key): stand.income(each, f"profits_{key}", Profits) for key, each in self.profits.items()}
            return Outline(
                incomes,
                [stand.choice(c, "occupation") if isinstance(c, FromPyMC) else c for c in as_list(self.occupation)],
                other_income=as_list(self.other_income),
                scale=self.scale,
                is_child=self.is_child,
                children=self.children,
                tail=tail_of(self.tail),
            )

        roles = {role: _condition(text, survey) for role in ("head", "spouse") if (text := getattr(self, role))}
        return self._assembled(Sample(survey, whole_households=True), roles, outline)


def _condition(text: str, survey: Survey) -> str:
    """A column's name as an expression, whatever characters it holds."""
    return f"`{text}`" if isinstance(survey, Survey) and text in survey.frame else text
