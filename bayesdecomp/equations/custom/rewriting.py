"""From the graph of a PyMC model, which is tied to its rows, to functions that take any rows."""

import hashlib
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, AllocEmpty, MakeVector, get_scalar_constant_value
from pytensor.tensor.shape import Reshape, SpecifyShape

from bayesdecomp.runtime import compat
from bayesdecomp.runtime.arrays import Array

MOST_COMPILED = 64
_compiled: dict[str, Callable[..., Sequence[Array]]] = {}
_COMPILING = threading.Lock()


@contextmanager
def interpreted() -> Iterator[None]:
    """Within this, pytensor calls no compiler. For graphs that run once, compiling costs far more than it saves."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., list[Array]]:
    with interpreted():
        mode = Mode(linker="py", optimizer="fast_compile")
        return pytensor.function(list(inputs), list(outputs), mode=mode, on_unused_input="ignore")


class Function:
    """Compiled by Numba at its first call. Equal graphs, as other periods' are, share one compilation."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)

    @cached_property
    def signature(self) -> str:
        text = pytensor.dprint([*self.inputs, *self.outputs], file="str", print_type=True)
        digest = hashlib.sha256(f"{type(self).__name__} {text}".encode())
        for constant in constants_in(self.outputs):  # which the text abbreviates
            digest.update(
                repr(constant.data).encode() if constant.data is None else np.asarray(constant.data).tobytes()
            )
        return digest.hexdigest()

    def __call__(self, *arguments: Array) -> Sequence[Array]:
        function = _compiled.get(self.signature) or self._compile()
        return function(*arguments)

    def _compile(self) -> Callable[..., Sequence[Array]]:
        with _COMPILING, pytensor.config.change_flags(cxx=""), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode|Loop fusion failed")
            while len(_compiled) >= MOST_COMPILED:
                del _compiled[next(iter(_compiled))]
            return _compiled.setdefault(self.signature, self._made())

    def _made(self) -> Callable[..., Sequence[Array]]:
        return compat.compile_with_numba(self.inputs, self.outputs)


class Interpreted(Function):
    """For a few hundred calls, which do not repay compiling."""

    def _made(self) -> Callable[..., Sequence[Array]]:
        return interpret(self.inputs, self.outputs)


class ForAllDraws(Function):
    """Its first so many inputs gain a leading axis. It runs once or twice a fit, so it is interpreted."""

    def __init__(self, stacked: Sequence[Variable], fixed: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        super().__init__([*stacked, *fixed], outputs)
        self.count = len(stacked)

    def _made(self) -> Callable[..., Sequence[Array]]:
        stacked = {
            each: pt.tensor(dtype=each.dtype, shape=(None, *each.type.shape)) for each in self.inputs[: self.count]
        }
        return interpret([*stacked.values(), *self.inputs[self.count :]], vectorize_graph(self.outputs, stacked))


def constants_in(outputs: Sequence[Variable]) -> list[Constant]:
    return [v for v in ancestors(outputs) if isinstance(v, Constant) and isinstance(v.type, pt.TensorType)]


def operations_in(outputs: Sequence[Variable]) -> set[str]:
    """The class names of the operations that lead to these outputs."""
    operations = (variable.owner.op for variable in ancestors(outputs) if variable.owner)
    return {type(getattr(operation, "scalar_op", operation)).__name__ for operation in operations}


def loosened(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable], rows: int, count: Variable
) -> list[Variable]:
    """The graph with some variables replaced, and with `count` wherever it has its number of `rows` as a size.

    A parameter outside its range gives minus infinity, as it does in PyMC's samplers, not an exception.
    """
    new = dict(replacements)
    for variable in ancestors(outputs, blockers=list(new)):
        if variable.owner is None and variable not in new:
            new[variable] = _loosened_constant(variable, rows, count)
    for node in io_toposort(list(new), outputs):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        new.update(zip(node.outputs, _loosened_node(node, inputs, rows, count), strict=True))
    return [new[output] for output in outputs]


def _loosened_constant(variable: Variable, rows: int, count: Variable) -> Variable:
    if not isinstance(variable.type, pt.TensorType) or not isinstance(variable, Constant | SharedVariable):
        return variable
    value = variable.data if isinstance(variable, Constant) else variable.get_value()
    if rows in value.shape and (value == value.flat[0]).all():  # such as a base state's utility of zero
        return pt.alloc(value.flat[0], *(count if size == rows else size for size in value.shape))
    return variable if isinstance(variable, Constant) else pt.constant(value)


def _loosened_node(node: Apply, inputs: list[Variable], rows: int, count: Variable) -> list[Variable]:
    def size(variable: Variable) -> Variable:
        found = get_scalar_constant_value(variable, raise_not_constant=False) if hasattr(variable, "ndim") else None
        return count if isinstance(found, np.ndarray | np.generic | int) and found == rows else variable

    operation = node.op
    if isinstance(operation, CheckAndRaise) and type(operation).__name__ == "CheckParameterValue":
        return [pt.switch(pt.all([pt.as_tensor(condition) for condition in inputs[1:]]), inputs[0], -np.inf)]
    if isinstance(operation, Alloc | AllocEmpty | SpecifyShape):
        first = 0 if isinstance(operation, AllocEmpty) else 1
        return operation.make_node(*inputs[:first], *map(size, inputs[first:])).outputs
    if isinstance(operation, Reshape) and len(inputs) == 2:
        shape = inputs[1]
        if isinstance(shape, Constant) or (shape.owner and isinstance(shape.owner.op, MakeVector)):
            sizes = map(pt.constant, shape.data) if isinstance(shape, Constant) else shape.owner.inputs
            return [pt.reshape(inputs[0], [size(each) for each in sizes])]
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return node.outputs
    return compat.applied_again(operation, inputs)
