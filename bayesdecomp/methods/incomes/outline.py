"""What both income models come down to, and which columns they read."""

import ast
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from bayesdecomp.equations import amounts
from bayesdecomp.equations.custom.own import FromPyMC
from bayesdecomp.equations.descriptions import Choice, Discrete
from bayesdecomp.equations.earnings import Income, Profits
from bayesdecomp.equations.tail import ParetoTail
from bayesdecomp.formulas.expressions import Expression
from bayesdecomp.formulas.formula import Formula
from bayesdecomp.methods.incomes.money import PriceIndex, ScaleChoice
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.simulation.processes.characteristics import Mover
from bayesdecomp.simulation.taxes.schedule import Taxes


@dataclass(frozen=True)
class Coverage:
    """Whom an income equation may be applied to, and who receives it as observed."""

    covered: Array
    earns: Array


def formulas_of(description: Discrete | Mover | Income, key: str = "") -> list[Formula]:
    """The right-hand sides of an equation, or of a characteristic's regression."""
    if isinstance(description, Income):
        return list(filter(None, (description.named(key), description.participation, description.spread)))
    if isinstance(description, Discrete):
        return [description.parsed]
    given = getattr(description, "given", None)
    return [Formula(f"~ {given.strip().removeprefix('~')}", outcome=False)] if given else []


@dataclass(frozen=True)
class Outline:
    """Without a `scale` the units are earners, not households."""

    incomes: Mapping[str, Income]
    occupation: Sequence[Choice] = ()
    characteristics: Mapping[str, Discrete | Mover] = field(default_factory=dict)
    derived: Mapping[str, str] = field(default_factory=dict)

    other_income: Sequence[str] = ()
    scale: ScaleChoice | None = None
    is_child: str = ""
    children: str | None = None
    price_index: PriceIndex | None = None
    prices_of: Hashable | None = None
    money: Sequence[str] = ()
    taxes: Taxes | None = None
    net_income: str | None = None
    #: Of household income.
    tail: ParetoTail | None = None
    #: For a fit saved before `prices_of` existed, whose coefficients assume the rules of that release.
    as_saved: bool = False
    #: The descriptions above that stand in for a user's own models, each with its model.
    own: Sequence[tuple[object, FromPyMC]] = ()

    def label(self, name: str) -> str:
        """The name of an income's equation."""
        kind = "profits" if isinstance(self.incomes[name], Profits) else "earnings"
        return kind if name == kind else f"{kind}_{name}"

    def own_model(self, description: object) -> FromPyMC | None:
        return next((own for stand_in, own in self.own if stand_in is description), None)

    @cached_property
    def outcome_columns(self) -> list[str]:
        """The incomes that are one column, given or derived. The simulation writes to these."""
        return list(dict.fromkeys(filter(None, (income.amount.column for income in self.incomes.values()))))

    @cached_property
    def formulas(self) -> list[Formula]:
        others = (*self.occupation, *self.characteristics.values())
        named = [*self.incomes.items(), *(("", description) for description in others)]
        return [formula for key, description in named for formula in formulas_of(description, key)]

    @cached_property
    def conditions(self) -> list[Expression]:
        descriptions = (*self.incomes.values(), *self.occupation, *self.characteristics.values())
        return [Expression(text) for description in descriptions if (text := getattr(description, "where", None))]

    @cached_property
    def definitions(self) -> dict[str, Expression]:
        """The user's derived columns, and those that formulas make, such as `head(status)`."""
        own = {name: Expression(text) for name, text in self.derived.items()}
        return own | {name: expression for formula in self.formulas for name, expression in formula.derived.items()}

    @cached_property
    def covariates(self) -> set[str]:
        return self.reach(name for formula in self.formulas for name in formula.columns)

    def reach(self, names: Iterable[str], *, ends: Collection[str] | None = None) -> set[str]:
        """These columns and all that they are derived from, up to `ends`: by default incomes, which move whole."""
        ends = self.outcome_columns if ends is None else ends
        found, waiting = set(), list(names)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                if name in self.definitions and name not in ends:
                    waiting += self.definitions[name].columns
        return found

    def under(self, *functions: str) -> set[str]:
        """The columns that the model reads through one of these household functions."""
        read = [*self.covariates, *self.other_income, *(name for each in self.conditions for name in each.columns)]
        expressions = [*self.conditions, *(self.definitions[n] for n in self.reach(read) & self.definitions.keys())]
        calls = (n for e in expressions for n in ast.walk(e.tree) if isinstance(n, ast.Call))
        inside = (call for call in calls if ast.unparse(call.func) in functions)
        return self.reach(name for call in inside for name in amounts.columns_in(call))

    def parts(self, node: ast.expr, sign: int = 1) -> list[tuple[int, str]]:
        """The columns that a sum adds or subtracts whole, with derived sums opened."""
        found = []
        for own, term in amounts.summands(node, sign):
            if isinstance(term, ast.Name):
                inner = self.parts(self.definitions[term.id].tree, own) if term.id in self.definitions else []
                found += inner or [(own, term.id)]
        return found

    def same_unit(self, node: ast.expr) -> set[str]:
        """The columns, given or derived, that have this expression's unit."""
        names = {piece.id for piece in amounts.alike(node) if isinstance(piece, ast.Name)}
        return names.union(*(self.same_unit(self.definitions[n].tree) for n in names & self.definitions.keys()))

    def money_in(self, amount: ast.expr) -> set[str]:
        """The columns that are money if this is: its parts, or those of the numerator of a rate."""
        while isinstance(amount, ast.BinOp) and isinstance(amount.op, ast.Div):
            amount = amount.left
        names = self.same_unit(amount)
        if isinstance(amount, ast.Name) and amount.id in self.definitions:
            names |= self.money_in(self.definitions[amount.id].tree)
        return names

    def made_of(self, income: Income) -> set[str]:
        """The survey's columns that hold an income: its parts, or the one column that it is computed from."""
        columns = self.reach(income.amount.columns, ends=()) - self.definitions.keys()
        return columns if len(columns) == 1 else columns & self.money_in(income.amount.tree)
