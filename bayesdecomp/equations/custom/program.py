"""A PyMC model with one observed variable, as functions of one parameter vector and of its rows."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from bayesdecomp.equations.custom.rewriting import (
    ForAllDraws,
    Function,
    Interpreted,
    interpret,
    interpreted,
    loosened,
    operations_in,
)
from bayesdecomp.runtime import compat
from bayesdecomp.runtime.arrays import Array

if TYPE_CHECKING:
    from pymc import Model

MOST_INTERPRETED_ROWS = 1500
Labels = dict[str, list[Hashable] | None]


@dataclass(frozen=True)
class Free:
    """A free variable's place in the vector, where it is on the unconstrained scale."""

    name: str
    shape: tuple[int, ...]
    place: slice
    transform: str | None


class Program:
    """`row_data` names the `pm.Data` that have an entry for each row, in the order in which functions take them.

    Any other `pm.Data` is a setting. It is an input too, so that models that differ only in those compile once.
    A program keeps graphs and no model, so it can be sent to workers.
    """

    def __init__(self, model: "Model", row_data: Sequence[str]) -> None:
        (observed,) = model.observed_RVs
        with interpreted():
            start = model.initial_point(random_seed=0)
        self.free = _places(model, start)
        self.start = np.concatenate([np.ravel(start[model.rvs_to_values[rv].name]) for rv in model.free_RVs]).astype(
            float
        )
        self.observed: Array = interpret([], [model.rvs_to_values[observed]])()[0]
        settings = [data for data in model.data_vars if data.name not in row_data]
        self.setting_names = [data.name for data in settings]
        self.settings = [np.array(data.get_value(), order="C") for data in settings]

        self.vector, self.outcome = pt.dvector("vector"), pt.vector("outcome", dtype=observed.dtype)
        fixed = [pt.tensor(f"setting {data.name}", dtype=data.dtype, shape=data.get_value().shape) for data in settings]
        self.row_inputs = [
            pt.tensor(name, dtype=model[name].dtype, shape=(None,) * model[name].ndim) for name in row_data
        ]
        self._fixed_inputs, self._count = fixed, pt.lscalar("rows")
        swaps = dict(zip([*settings, *(model[name] for name in row_data)], [*fixed, *self.row_inputs], strict=True))
        for rv, free in zip(model.free_RVs, self.free, strict=True):
            swaps[model.rvs_to_values[rv]] = self.vector[free.place].reshape(free.shape)

        def freed(graphs: Sequence[Variable]) -> list[Variable]:
            return loosened(graphs, swaps, len(self.observed), self._count)

        pm, node = compat.pymc(), observed.owner
        given = node.clone_with_new_inputs(model.replace_rvs_by_values(node.inputs)).outputs[observed.index]
        #: The observed variable's kind, as pytensor names it, and the operations that lead to it.
        self.kind, self.operations = getattr(node.op, "name", None) or type(node.op).__name__, operations_in([given])
        (self.log_density,) = freed([pm.logp(given, self.outcome, warn_rvs=False)])
        (self.log_prior,) = freed([model.logp(vars=[*model.free_RVs, *model.potentials])])
        plain = node.op.dist_params(given.owner) if getattr(node.op, "name", None) else []
        self.parameters = freed(plain) if not any("RV" in name for name in operations_in(plain)) else []
        self.log_cdf: Variable | None = None
        if not self.is_discrete:
            with suppress(NotImplementedError):
                (self.log_cdf,) = freed([pm.logcdf(given, self.outcome, warn_rvs=False)])
        named = [*model.free_RVs, *model.deterministics]
        graphs = dict(zip((v.name for v in named), freed(model.replace_rvs_by_values(named)), strict=True))
        self._named = {
            n: g for n, g in graphs.items() if not self.reads_rows(g) and "RV" not in " ".join(operations_in([g]))
        }
        self.dimensions = {name: _dimensions(model, name) for name in self._named}

        self._forward = _forward(model)

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def is_discrete(self) -> bool:
        return self.outcome.dtype.startswith(("int", "uint", "bool"))

    def reads_rows(self, *graphs: Variable) -> bool:
        return not {*self.row_inputs, self._count}.isdisjoint(ancestors(graphs))

    def function(self, outputs: Sequence[Variable], *further: Variable) -> Function:
        """A function of `arguments(...)`, and then of the further inputs."""
        return Function([self.vector, self._count, *self._fixed_inputs, *self.row_inputs, *further], outputs)

    def arguments(self, vector: Array, rows: Sequence[Array], count: int) -> tuple[Array, ...]:
        return (np.array(vector, float), np.array(count), *self.settings, *rows)

    def typed(self, rows: Sequence[Array]) -> list[Array]:
        """Row inputs in one type and memory layout, or Numba would compile again for each."""
        return [np.require(values, data.dtype, ["C", "W"]) for values, data in zip(rows, self.row_inputs, strict=True)]

    @cached_property
    def pointwise(self) -> Function:
        """Each row's log-density, given its outcome."""
        return self.function([self.log_density], self.outcome)

    @cached_property
    def posterior(self) -> Function:
        """The weighted log posterior and its gradient, given outcomes and weights."""
        weight = pt.dvector("weight")
        total = (weight * self.log_density).sum() + self.log_prior
        return self.function([total, pt.grad(total, self.vector)], self.outcome, weight)

    @cached_property
    def likelihood_gradient(self) -> Function:
        """Given outcomes and weights."""
        weight = pt.dvector("weight")
        gradient = pt.grad((weight * self.log_density).sum(), self.vector, disconnected_inputs="ignore")
        kind = Interpreted if len(self.observed) < MOST_INTERPRETED_ROWS else Function
        return kind([*self.pointwise.inputs, weight], [gradient])

    def for_all(self, graphs: Sequence[Variable], vectors: Array, settings: Sequence[Array]) -> list[Array]:
        function = ForAllDraws([self.vector], self._fixed_inputs, [graph + 0 * self.vector[0] for graph in graphs])
        values = function(vectors.reshape(-1, self.size), *settings)
        return [value.reshape((*vectors.shape[:-1], *value.shape[1:])) for value in values]

    def constrain(self, vectors: Array) -> dict[str, Array]:
        """Free and deterministic variables by name, from vectors along the last axis. Those by row are left out."""
        return dict(zip(self._named, self.for_all(list(self._named.values()), vectors, self.settings), strict=True))

    def prior_density(self, vectors: Array, own: "Program", *, gradient: bool = False) -> Array:
        """On the unconstrained scale, under the priors of `own`: this model in its own or other coordinates."""
        by_name = dict(zip(own.setting_names, own.settings, strict=True))
        program = own if own.free == self.free else self
        graph = (
            pt.grad(program.log_prior, program.vector, disconnected_inputs="ignore") if gradient else program.log_prior
        )
        return program.for_all([graph], vectors, [by_name[name] for name in program.setting_names])[0]

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """The inverse of `constrain`, for values with the leading axes (chain, draw)."""
        inputs, outputs = self._forward

        arrays = [np.asarray(values[free.name], float) for free in self.free]
        function = ForAllDraws(inputs, [], outputs)
        with np.errstate(all="ignore"):
            pieces = function(*(array.reshape(-1, *array.shape[2:]) for array in arrays))
        return np.concatenate([piece.reshape(*arrays[0].shape[:2], -1) for piece in pieces], axis=-1)


def _places(model: "Model", start: Mapping[str, Array]) -> list[Free]:
    found, end = [], 0
    for rv in model.free_RVs:
        value = start[model.rvs_to_values[rv].name]
        found.append(
            Free(rv.name, value.shape, slice(end, end + value.size), getattr(model.rvs_to_transforms[rv], "name", None))
        )
        end += value.size
    return found


def _dimensions(model: "Model", name: str) -> Labels:
    dimensions = model.named_vars_to_dims.get(name) or [None] * model[name].ndim
    labels = (None if model.coords.get(d) is None else list(model.coords[d]) for d in dimensions)
    return {d or f"{name}_dim_{n}": each for n, (d, each) in enumerate(zip(dimensions, labels, strict=True))}


def _forward(model: "Model") -> tuple[list[Variable], list[Variable]]:
    """Graphs from the free variables' own values to their unconstrained ones."""
    inputs = [rv.type() for rv in model.free_RVs]
    transforms = (model.rvs_to_transforms[rv] for rv in model.free_RVs)
    outputs = [
        value if transform is None else transform.forward(value, *rv.owner.inputs)
        for rv, value, transform in zip(model.free_RVs, inputs, transforms, strict=True)
    ]
    return inputs, loosened(outputs, dict(zip(model.free_RVs, inputs, strict=True)), -1, pt.constant(0))
