"""The functions that dominate likelihoods: in plain pytensor, and for `fit` as Ops with Numba implementations."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from bayesdecomp.equations import plain
from bayesdecomp.runtime import compat, kernels
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import exp, kernel, log

Variables = Sequence[TensorVariable]
_is_fast = ContextVar("is_fast", default=False)


@contextmanager
def fast_kernels() -> Iterator[None]:
    """Graphs built within this use the Numba Ops, which have no second derivative and no JAX version."""
    token = _is_fast.set(True)
    try:
        yield
    finally:
        _is_fast.reset(token)


def is_fast() -> bool:
    return _is_fast.get()


@kernel
def _log_normalizer(index: Array) -> tuple[Array, Array]:
    states, rows = index.shape
    top, total, slope = np.zeros(rows), np.empty(rows), np.empty((states, rows))
    for state in range(states):
        for row in range(rows):
            top[row] = index[state, row] if index[state, row] > top[row] else top[row]
    for row in range(rows):
        total[row] = exp(-top[row])
    for state in range(states):
        for row in range(rows):
            slope[state, row] = exp(index[state, row] - top[row])
            total[row] += slope[state, row]
    for row in range(rows):
        top[row] += log(total[row])
        total[row] = 1 / total[row]
    for state in range(states):
        for row in range(rows):
            slope[state, row] *= total[row]
    return top, slope


@kernel
def _log_normal_cdf(index: Array) -> tuple[Array, Array]:
    value, slope = np.empty(index.shape[1]), np.empty((1, index.shape[1]))
    for row in range(index.shape[1]):
        x = index[0, row]
        log_density = -0.5 * x * x - 0.9189385332046727
        if x > -30:
            value[row] = math.log(0.5 * math.erfc(-x * 0.7071067811865476))
            slope[0, row] = math.exp(log_density - value[row])
        else:  # erfc underflows, and the asymptotic series is already exact to rounding
            u = 1 / (x * x)
            slope[0, row] = -x / (1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u)))))
            value[row] = log_density - math.log(slope[0, row])
    return value, slope


@kernel
def _product(left: Array, right: Array) -> Array:
    return np.dot(np.ascontiguousarray(left), np.ascontiguousarray(right))


@kernel
def _transposed_product(left: Array, right: Array) -> Array:
    return np.dot(np.ascontiguousarray(left), np.ascontiguousarray(right).T)


_KERNELS = {
    "log_normalizer": _log_normalizer,
    "log_normal_cdf": _log_normal_cdf,
    "product": _product,
    "transposed_product": _transposed_product,
}


def _gradient(op: Op, inputs: Variables, outputs: Variables, gradients: Variables) -> list[object]:
    if not isinstance(gradients[1].type, DisconnectedType):
        return [grad_not_implemented(op, 0, inputs[0], "The kernel has no second derivative.")]
    return [gradients[0] * outputs[1]]


def _product_gradient(op: Op, inputs: Variables, outputs: Variables, gradients: Variables) -> list[object]:
    return [Product("transposed_product")(gradients[0], inputs[1]), grad_undefined(op, 1, inputs[1])]


class _Kernel(Op):
    __props__ = ("kernel",)

    def __init__(self, kernel: str) -> None:
        self.kernel = kernel


class Product(_Kernel):
    """Coefficients times a design. Under PyMC 5, `@` copies the design for each value and each gradient."""

    def make_node(self, left: TensorVariable, right: TensorVariable) -> Apply:
        return Apply(self, [pt.as_tensor(left), pt.as_tensor(right)], [pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]) -> None:
        outputs[0][0] = _KERNELS[self.kernel](*inputs)


class ValueAndSlope(_Kernel):
    """A function of each column of a matrix, computed together with its first derivatives."""

    def make_node(self, index: TensorVariable) -> Apply:
        return Apply(self, [pt.as_tensor(index)], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]) -> None:
        outputs[0][0], outputs[1][0] = _KERNELS[self.kernel](np.ascontiguousarray(inputs[0], float))


setattr(ValueAndSlope, compat.gradient_method(), _gradient)
setattr(Product, compat.gradient_method(), _product_gradient)


@register_funcify_and_cache_key(_Kernel)
def _funcify(op: _Kernel, **_: object) -> tuple[Callable[..., object], str]:
    key = hashlib.sha256(
        Path(__file__).read_bytes() + Path(kernels.__file__).read_bytes() + op.kernel.encode()
    ).hexdigest()
    return _KERNELS[op.kernel], key


def log_normalizer(index: TensorVariable) -> TensorVariable:
    """log(1 + sum of exp(index)) down each column: the logit's denominator with a base state at zero."""
    return ValueAndSlope("log_normalizer")(index)[0] if is_fast() else plain.log_normalizer(index)


def log_normal_cdf(x: TensorVariable) -> TensorVariable:
    """The log of the standard normal distribution function of a vector, with a gradient in both tails."""
    return ValueAndSlope("log_normal_cdf")(x[None, :])[0] if is_fast() else plain.log_normal_cdf(x)
