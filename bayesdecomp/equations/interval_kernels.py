"""The normal distribution between two bounds, as loops that vectorise. A banded survey spends its time here.

`ends` are (2, rows), and may be infinite. An interval is mirrored if that makes it lean to the left, and probabilities
are scaled by the density at its point nearest to zero, so nothing cancels or underflows.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor import TensorVariable
from scipy import special

from bayesdecomp.equations.kernels import ValueAndSlope, is_fast, log_normal_cdf
from bayesdecomp.runtime import kernels
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.caches import compiler
from bayesdecomp.runtime.kernels import exp, kernel, log

FAR, PIVOT, PAIRS = 1e4, 5.0, 10
# A loop is vectorised only if all that it calls is compiled into it, which is not done unasked for long functions.
_inlined = compiler(nogil=True, error_model="numpy", fastmath={"contract"}, forceinline=True)


def _smooth_tail(place: Array) -> Array:
    z = PIVOT * (1 + place) / (1 - place)
    return (PIVOT + z) * special.erfcx(z / np.sqrt(2)) / 2


_SERIES = np.polynomial.chebyshev.chebinterpolate(_smooth_tail, 2 * PAIRS - 1)  # type: ignore[type-var, arg-type]
_POWERS = np.polynomial.chebyshev.cheb2poly(np.asarray(_SERIES, float))[::-1].tolist()
_ODD, _EVEN = tuple(_POWERS[::2]), tuple(_POWERS[1::2])
# Acklam's rational approximations of the normal quantile, good to nine digits.
_CENTRE_ABOVE = (
    -39.69683028665376,
    220.9460984245205,
    -275.9285104469687,
    138.3577518672690,
    -30.66479806614716,
    2.506628277459239,
)
_CENTRE_BELOW = (-54.47609879822406, 161.5858368580409, -155.6989798598866, 66.80131188771972, -13.28068155288572, 1.0)
_END_ABOVE = (
    -7.784894002430293e-3,
    -0.3223964580411365,
    -2.400758277161838,
    -2.549732539343734,
    4.374664141464968,
    2.938163982698783,
)
_END_BELOW = (0.0, 7.784695709041462e-3, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0)


@_inlined
def _scaled_tail(z: float) -> float:
    """The chance of exceeding a positive z, times exp(z² / 2), to twelve digits."""
    inverse = 1 / (z + PIVOT)
    place, odd, even = (z - PIVOT) * inverse, 0.0, 0.0
    for position in range(PAIRS):
        odd, even = odd * (place * place) + _ODD[position], even * (place * place) + _EVEN[position]
    return (odd * place + even) * inverse


@_inlined
def _scaled(low: float, high: float) -> tuple[float, float, float, float, float]:
    """The log of the scale; then, scaled, the density at both mirrored ends, the chance below them, and between."""
    upper = -low if low > -high else high
    far, near = min(high if low > -high else -low, FAR), min(abs(upper), FAR)
    scale = -near * near / 2 if upper < 0 else 0.0
    far_height, near_height = exp(max(-far * far / 2 - scale, -200.0)), exp(max(-near * near / 2 - scale, -200.0))
    below, beyond = far_height * _scaled_tail(far), near_height * _scaled_tail(near)
    return scale, far_height, near_height, below, max((beyond if upper < 0 else 1 - beyond) - below, 1e-200)


@kernel
def fill_chances(low: Array, high: Array, value: Array, low_slope: Array, high_slope: Array) -> None:
    for row in range(len(low)):
        value[row], far, near, _, mass = _scaled(low[row], high[row])
        factor, mirrored = 0.3989422804014327 / mass, low[row] > -high[row]
        low_slope[row], high_slope[row] = -factor * (near if mirrored else far), factor * (far if mirrored else near)
        value[row] += log(mass)


@kernel
def log_chance_and_slopes(ends: Array) -> tuple[Array, Array]:
    """The log of each interval's probability, and its derivatives in the ends."""
    value, slopes = np.empty(ends.shape[1]), np.empty(ends.shape)
    fill_chances(ends[0], ends[1], value, slopes[0], slopes[1])
    return value, slopes


@_inlined
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    total = 0.0
    for position in range(6):
        total = total * x + coefficients[position]
    return total


@kernel
def _fill_shares(low: Array, high: Array, scale: Array, factor: Array, start: Array, step: Array) -> None:
    """The chance below a mirrored quantile is `factor * (start + step * level)`. `scale` is the factor's log."""
    for row in range(len(low)):
        own, _, _, below, mass = _scaled(low[row], high[row])
        mirrored = low[row] > -high[row]
        scale[row], factor[row] = own, exp(max(own, -200.0))
        start[row], step[row] = below + mass if mirrored else below, -mass if mirrored else mass


@kernel
def quantiles(ends: Array, uniform: Array, cell: Array) -> Array:
    """For each `uniform` number, that quantile of the interval which its `cell` names."""
    low, high, size, result = ends[0], ends[1], ends.shape[1], np.empty(len(cell))
    scale, factor, start, step = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    _fill_shares(low, high, scale, factor, start, step)
    shares, gaps = np.empty(len(cell)), np.empty(len(cell))
    for row in range(len(cell)):
        own = np.uint64(cell[row])
        share = start[own] + step[own] * uniform[row]
        shares[row], gaps[row] = share, share * factor[own] - 0.5
    for row in range(len(cell)):  # a loop of its own, so that it is vectorised
        gap = gaps[row]
        result[row] = gap * _polynomial(gap * gap, _CENTRE_ABOVE) / _polynomial(gap * gap, _CENTRE_BELOW)
    for row in range(len(cell)):
        own, gap, value = np.uint64(cell[row]), gaps[row], result[row]
        if abs(gap) >= 0.47575:
            logs = math.log(max(shares[row], 1e-300)) + scale[own] if gap < 0 else math.log(max(0.5 - gap, 1e-300))
            root = math.sqrt(-2 * logs)
            value = math.copysign(_polynomial(root, _END_ABOVE) / _polynomial(root, _END_BELOW), gap)
        result[row] = min(max(math.copysign(1.0, step[own]) * value, low[own]), high[own])
    return result


class _Between(ValueAndSlope):
    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]) -> None:
        outputs[0][0], outputs[1][0] = log_chance_and_slopes(np.ascontiguousarray(inputs[0], float))


@register_funcify_and_cache_key(_Between)
def _funcify(op: _Between, **_: object) -> tuple[Callable[..., object], str]:
    source = Path(__file__).read_bytes() + Path(kernels.__file__).read_bytes()
    return log_chance_and_slopes, hashlib.sha256(source).hexdigest()


def log_normal_between(low: TensorVariable, high: TensorVariable) -> TensorVariable:
    """Of finite vectors. It is a kernel wherever `log_normal_cdf` is one, and plain pytensor elsewhere."""
    if is_fast():
        return _Between("normal_between")(pt.stack([low, high]))[0]
    mirrored = low > -high
    lower, upper = log_normal_cdf(pt.switch(mirrored, -high, low)), log_normal_cdf(pt.switch(mirrored, -low, high))
    return upper + pt.log(1 - pt.exp(lower - upper) + 1e-300)
