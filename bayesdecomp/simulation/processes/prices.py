"""The price effect split by groups of terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesdecomp.errors import SpecificationError
from bayesdecomp.formulas.terms import INTERCEPT, Terms, assign_groups
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.predictor import Parameters
from bayesdecomp.simulation.processes.earnings import Earning
from bayesdecomp.simulation.processes.paying import Earners, Paying, usable_weights
from bayesdecomp.simulation.processes.types import TypedEarning
from bayesdecomp.simulation.world import Process, World
from bayesdecomp.specification import as_list

LEVEL, OTHER, PREMIA = "prices:level", "prices:other", "prices:types"


class PriceSplit:
    """Each group of terms is a factor, `prices:<name>`. The intercept is `prices:level`, and the premia
    of latent types are `prices:types`.

    With `preserve_mean`, a group's switch leaves the mean of log earnings in each equation and segment
    unchanged, and `prices:level` carries the whole change in that mean.
    """

    def __init__(self, processes: Sequence[Process], groups: Mapping[str, Sequence[str]], preserve_mean: bool) -> None:
        if not isinstance(groups, Mapping) or {"level", "other"} & groups.keys():
            raise SpecificationError("`prices` must map names, other than 'level' and 'other', to lists of terms.")
        self.preserve_mean = preserve_mean
        priced = {p: terms for p in processes if isinstance(p, Paying) and (terms := p.priced_terms) is not None}
        if not priced:
            raise SpecificationError("`prices` splits the factor of that name, and no earnings equation here has one.")
        earnings, designs = list(priced), list(priced.values())
        self.factor_of_column: dict[Process, Array] = {}
        assigned = assign_groups(designs, {name: as_list(members) for name, members in groups.items()})
        for process, design, owner in zip(earnings, designs, assigned, strict=True):
            if preserve_mean and not isinstance(process, Earning):
                raise SpecificationError(f"preserve_mean needs a plain regression, which {process.block.name} is not.")
            if preserve_mean and design.intercept is None:
                raise SpecificationError(f"preserve_mean needs an intercept in {process.block.name}.")
            factors = np.empty(len(design.columns), object)
            for term in design.terms:
                default = LEVEL if term.name == INTERCEPT else OTHER
                factors[term.positions] = f"prices:{owner[term.name]}" if term.name in owner else default
            self.factor_of_column[process] = factors
        used = {factor for factors in self.factor_of_column.values() for factor in factors}
        self.factors = [f"prices:{name}" for name in groups] + [name for name in (OTHER, LEVEL) if name in used]
        if any(isinstance(process, TypedEarning) for process in earnings):
            if PREMIA in self.factors:
                raise SpecificationError("In `prices`, 'types' stands for the latent types' premia. Rename that group.")
            self.factors.insert(len(groups), PREMIA)

    def parameters(self, process: Process, world: World) -> Node:
        assert isinstance(process, Earning)
        switched = tuple(world.switched(factor) for factor in self.factor_of_column[process])
        own, other = process.parameters(world, world.side()), process.parameters(world, 1 - world.side())
        premia = world.switched(PREMIA) if isinstance(process, TypedEarning) else switched[0]
        if set(switched) == {premia}:
            return other if premia else own
        basis = world.apply(_centred_basis, process.earners(world), world.weights()) if self.preserve_mean else None
        mixed = world.apply(_mix, own, other, switched, basis)
        if not isinstance(process, TypedEarning):
            return mixed
        level = world.switched(LEVEL) if self.preserve_mean else None
        return world.apply(process.mix_premia, mixed, own, other, premia, level)


def _mix(own: Parameters, other: Parameters, switched: tuple[bool, ...], basis: Array | None) -> Parameters:
    count, coefficients = len(switched), own.coefficients.copy()
    change = (other.coefficients - own.coefficients)[:, 0, :count, None]
    mask = np.array(switched)[:, None]
    coefficients[:, 0, :count] += (mask * change if basis is None else basis @ (mask * np.linalg.solve(basis, change)))[
        ..., 0
    ]
    return replace(own, coefficients=coefficients)


def _centred_basis(people: Earners, weights: Array) -> Array:
    """By segment, the map to columns from which each term's margins have been projected out.

    A main effect loses its mean, and an interaction its main effects. What is left of a term spans the
    same space whichever category is omitted, so no group's effect depends on that choice.
    """
    terms: Terms = people.process.block.parts[0].terms
    rows, segment = people.predictor.rows[people.observed], people.segment[people.observed]
    weights = usable_weights(weights[rows], people.population.weight[rows], segment)
    design = terms.matrix[people.predictor.at[people.observed]]
    basis = np.tile(np.eye(design.shape[1]), (len(people.segments), 1, 1))
    factors = [{factor.text for factor in term.factors} for term in terms.terms]
    for own, inside in zip(basis, people.segments, strict=True):
        gram = design[inside].T * weights[inside] @ design[inside]
        for term, its in zip(terms.terms, factors, strict=True):
            margins = [
                p for other, part in zip(terms.terms, factors, strict=True) if part < its for p in other.positions
            ]
            if margins:
                block = np.ix_(margins, term.positions)
                own[block] = -np.linalg.lstsq(gram[np.ix_(margins, margins)], gram[block])[0]
    return basis
