"""The pytensor graph that a simulation is built in.

Its nodes are coarse steps, each a Numba kernel or a few NumPy calls that release the interpreter lock.
Equal steps on equal inputs are one node, so what counterfactuals share is computed once a draw; and
linking takes milliseconds, where generating machine code for each model's graph would take a minute.
"""

import operator
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MethodType
from typing import Any, TypeAlias

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.c.type import generic
from pytensor.link.vm import VMLinker

from bayesdecomp.runtime.arrays import Array

#: A value that differs between draws, or a plain one that does not. Steps take either.
Node: TypeAlias = Variable | Array

_LINKING = threading.Lock()
_CONTENT = operator.itemgetter(0)
_BY_VALUE = (str, int, float, tuple, MethodType)


class Step(Op):
    """`function(*arguments)`, where the arguments that are variables are the node's inputs."""

    def __init__(self, function: Callable[..., object], arguments: tuple[object, ...]) -> None:
        self.function = function
        self.places = [place for place, argument in enumerate(arguments) if isinstance(argument, Variable)]
        self.arguments = [None if isinstance(argument, Variable) else argument for argument in arguments]

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [Variable(generic, None)])  # calling the type would record a traceback

    def perform(self, node: Apply, inputs: list[object], outputs: list[list[object]]) -> None:
        self._on([[value] for value in inputs], outputs[0])()

    def make_thunk(self, node: Apply, storage_map: Mapping[Variable, list[object]], *_: object, **__: object) -> Any:
        """pytensor's own wraps `perform` in bookkeeping that takes longer than a step on a small survey."""
        inputs, outputs = ([storage_map[variable] for variable in side] for side in (node.inputs, node.outputs))
        thunk = self._on(inputs, outputs[0])
        vars(thunk).update(inputs=inputs, outputs=outputs, lazy=False)
        return thunk

    def _on(self, inputs: list[list[object]], output: list[object]) -> Callable[[], None]:
        function, cells = self.function, [[argument] for argument in self.arguments]
        for place, cell in zip(self.places, inputs, strict=True):
            cells[place] = cell

        def run() -> None:
            output[0] = function(*map(_CONTENT, cells))

        return run

    def __str__(self) -> str:
        return getattr(self.function, "__qualname__", "Step")


class Graph:
    """Steps must not change their arguments, which other steps may share."""

    def __init__(self) -> None:
        self.inputs: list[Variable] = []
        self._steps: dict[Hashable, tuple[object, tuple[object, ...]]] = {}
        self._varying: set[Variable] = set()  # the nodes that depend on the first input

    def input(self, kind: Variable) -> Variable:
        self.inputs.append(kind)
        self._varying.add(self.inputs[0])
        return kind

    def apply(self, function: Callable[..., object], *arguments: object) -> Any:
        """The node for a call. With no variable among its arguments it is made now, once, and is the value itself."""
        key = (function, *(a if isinstance(a, _BY_VALUE) else ("id", id(a)) for a in arguments))
        if key not in self._steps:
            variables = [argument for argument in arguments if isinstance(argument, Variable)]
            node = Step(function, arguments)(*variables) if variables else function(*arguments)
            self._steps[key] = node, arguments  # kept alive, so that their ids stay theirs
            if not self._varying.isdisjoint(variables):
                self._varying.add(node)
        return self._steps[key][0]

    def compile(self, outputs: Sequence[Node], dtype: type = float) -> Callable[..., Array]:
        """A function from the inputs to the stacked outputs. It is not re-entrant: make one a thread.

        While only the first input changes, and the others are the same objects, only what depends on it is redone.
        """
        output = self.apply(_stack, self.inputs[0], dtype, *outputs)
        shared = self._frontier(output)
        early = _linked(self.inputs[1:], Step(_gathered, tuple(shared))(*shared)) if shared else lambda *_: ()
        late, kept = _linked([self.inputs[0], *shared], output), list[Any]()

        def call(first: Array, *others: Array) -> Array:
            try:
                if not (kept and all(map(operator.is_, others, kept[0]))):
                    kept.clear()
                    kept.extend([others, early(*others)])
                return late(first, *kept[1])
            except ValueError as error:
                # pytensor appends a dump of the node and its inputs to our messages.
                raise type(error)(str(error).split("\nApply node that caused")[0]) from None

        return call

    def _frontier(self, output: Variable) -> list[Variable]:
        """The nodes that do not depend on the first input, and are read by those that do."""
        seen, waiting = {output: None}, [output]
        while waiting:
            if (node := waiting.pop()) in self._varying and node.owner:
                found = [variable for variable in dict.fromkeys(node.owner.inputs) if variable not in seen]
                seen |= dict.fromkeys(found)
                waiting += found
        return [node for node in seen if node not in self._varying]


def _linked(inputs: list[Variable], output: Variable) -> Callable[..., Any]:
    with _LINKING:
        mode = Mode(VMLinker(allow_gc=True, use_cloop=False, c_thunks=False, lazy=False), optimizer=None)
        return pytensor.function(inputs, output, mode=mode, on_unused_input="ignore", trust_input=True)


def _gathered(*values: object) -> tuple[object, ...]:
    return values


def _stack(_: Array, dtype: type, *outputs: object) -> Array:
    return np.array(outputs, dtype)
