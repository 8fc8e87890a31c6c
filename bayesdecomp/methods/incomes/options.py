"""The keywords that simulations of an income fit share, checked before anything is built."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Literal, Self, TypeVar, get_args

import numpy as np

from bayesdecomp.errors import SpecificationError, one_of, whole_number
from bayesdecomp.runtime.arrays import native
from bayesdecomp.runtime.parallel import Client
from bayesdecomp.simulation.taxes.disposable import Indexing

Residuals = Literal["scale", "rank"]
Entrants = Literal["observed", "normal"]
Among = Literal["earners"]
IncomeChoice = Literal["gross", "disposable"]
PathChoice = Literal["shapley", "one_at_a_time"] | Sequence[str]
#: Lists of names, by name. One name stands for a list of one.
Lists = Mapping[str, str | Sequence[str]]
Shift = float | Mapping[Any, float]  # keys are invariant, so Hashable would refuse years
Entry = TypeVar("Entry")
MOST_SHIFT = 4
_MACHINE = ("progress", "workers", "client")


@dataclass(frozen=True)
class Options:
    """`IncomeFit.decompose` describes them."""

    path: str | Sequence[str] = "shapley"
    base: Hashable = None
    orders: int | None = None
    prices: Mapping[str, Sequence[str]] | None = None
    preserve_mean: bool = False
    occupation: Mapping[str, str] | None = None
    residuals: Residuals = "scale"
    entrants: Entrants = "observed"
    freeze: Mapping[str, Sequence[str]] = field(default_factory=dict)
    merge: Mapping[str, Sequence[str]] = field(default_factory=dict)
    by: str | None = None
    among: Among | None = None
    income: IncomeChoice | None = None
    indexing: Indexing = "prices"
    positive_only: bool = False
    imputed_shift: Shift = 0.0
    simulations: int | None = None
    seed: int | None = None
    progress: bool = True
    workers: int | None = None
    client: Client | None = None

    @classmethod
    def among_arguments(cls, arguments: Mapping[str, object], seed: int) -> Self:
        """From a method's arguments, of which it takes its own."""
        given = {field.name: arguments[field.name] for field in fields(cls) if field.name in arguments}
        return cls(**given | {"seed": seed})  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        one_of("way to change residuals", self.residuals, get_args(Residuals))
        one_of("rule for entrants", self.entrants, get_args(Entrants))
        one_of("`among`", self.among, (None, *get_args(Among)))
        one_of("`income`", self.income, (None, *get_args(IncomeChoice)))
        one_of("`indexing`", self.indexing, get_args(Indexing))
        if self.among and self.income == "disposable":
            raise SpecificationError("among='earners' measures gross earnings, so leave out income='disposable'.")
        if self.simulations is not None:
            whole_number("simulations", self.simulations, 1)
        for name in ("preserve_mean", "positive_only"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise SpecificationError(f"`{name}` must be True or False, not {value!r:.60}.")
        if self.by is not None and not (isinstance(self.by, str) and self.by.strip()):
            raise SpecificationError(
                f"`by` must be one column or a condition, not {self.by!r:.60}. Combine columns beforehand."
            )
        plain: dict[str, object] = {
            "path": self.path if isinstance(self.path, str) else names_in("path", self.path, ordered=True),
            "base": None if self.base is None else native(self.base),
            "freeze": table_of("freeze", self.freeze, names_in, "{'schooling': ['occupation']}"),
            "merge": table_of("merge", self.merge, names_in, "{'wages': ['prices', 'residuals']}"),
        }
        if self.prices is not None:
            plain["prices"] = table_of("prices", self.prices, names_in, "{'education': ['educ']}")
        if self.occupation is not None:
            plain["occupation"] = table_of("occupation", self.occupation, _condition, "{'women': 'female == 1'}")
        vars(self).update(plain)
        shift = self.imputed_shift
        for value in shift.values() if isinstance(shift, Mapping) else [shift]:
            if isinstance(value, bool) or not -1 < finite_number("imputed_shift", value) <= MOST_SHIFT:
                raise SpecificationError(
                    f"imputed_shift is a fraction above -1 and up to {MOST_SHIFT}, such as 0.2 for a fifth more; "
                    f"not {value!r}."
                )
        if self.base is not None and self.path != "one_at_a_time":
            raise SpecificationError("`base` goes with path='one_at_a_time'.")
        if self.preserve_mean and self.prices is None:
            raise SpecificationError("preserve_mean goes with `prices`, the groups of terms to split prices by.")

    @property
    def is_gross(self) -> bool:
        return self.income == "gross" or self.among is not None

    @property
    def recorded(self) -> dict[str, object]:
        """Those that the result depends on."""
        unused = ("imputed_shift",) * (not self.imputed_shift)
        return {name: value for name, value in vars(self).items() if name not in (*_MACHINE, *unused)}


def items_in(value: object) -> list[object]:
    """One item or any collection of them, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


def names_in(keyword: str, value: object, ordered: bool = False) -> list[str]:
    items = items_in(value)
    if not all(isinstance(item, str) for item in items) or (ordered and isinstance(value, Set)):
        raise SpecificationError(f"`{keyword}` must be a name or a list of names, not {value!r:.60}.")
    return sorted(map(str, items)) if isinstance(value, Set) else list(map(str, items))


def finite_number(keyword: str, value: object) -> float:
    if not (isinstance(value, Real) and np.isfinite(float(value))):
        raise SpecificationError(f"`{keyword}` needs a finite number, not {value!r:.60}.")
    return float(value)


def _condition(keyword: str, value: object) -> str:
    if not isinstance(value, str):
        raise SpecificationError(f"`{keyword}` must be a condition such as 'female == 1', not {value!r:.60}.")
    return value


def table_of(keyword: str, value: object, check: Callable[[str, object], Entry], example: str) -> dict[str, Entry]:
    """A mapping from names with each entry checked. None is an empty one."""
    table = {} if value is None else value
    if not isinstance(table, Mapping) or not all(isinstance(name, str) for name in table):
        raise SpecificationError(f"`{keyword}` must map names to values, as in {example}; not {value!r:.60}.")
    return {name: check(f"{keyword}[{name!r}]", entry) for name, entry in table.items()}
