"""Compiled loops that several layers share, where NumPy's own were measured to be the bottleneck."""

import math

import numpy as np

from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.caches import compiler

kernel = compiler(nogil=True, error_model="numpy", fastmath={"contract"})
#: For loops whose sums may be added in any order, so that they vectorise.
summing_kernel = compiler(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
LANES = 256  # separate sums, so that a loop can be vectorised and still add in a fixed order
TURNS = 256
_ONE_TURN = 2**64 // TURNS
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(14))
_ATANH_SERIES = tuple(2 / power for power in range(1, 22, 2))
# Most processors cannot convert between vectors of 64-bit integers and floats, so those go through a float's bits.
_ONE, _TWO_TO_52, _ROUNDER = 0x3FF0000000000000, 0x4330000000000000, 1.5 * 2.0**52 + 1023


@kernel
def exp(x: float) -> float:
    """exp, to rounding between -700 and 709. The C library's cannot be vectorised and is eight times slower."""
    x = -700.0 if x < -700.0 else 710.0 if x > 710.0 else x
    rounded = x * 1.4426950408889634 + _ROUNDER
    twos = rounded - _ROUNDER
    rest = x - twos * 0.6931471803691238 - twos * 1.9082149292705877e-10
    square, total = rest * rest, 0.0
    for power in range(12, 0, -2):  # two terms a step, which halves the chain of waiting products
        total = total * square + (_EXP_SERIES[power] + _EXP_SERIES[power + 1] * rest)
    return (1 + (rest + square * total)) * np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)


@kernel
def exp_of(values: Array) -> Array:
    result = np.empty(len(values))
    for position in range(len(values)):
        result[position] = exp(values[position])
    return result


@kernel
def log(x: float) -> float:
    """log of a positive number, vectorisable like `exp`."""
    bits = np.float64(x).view(np.int64)
    # This exponent leaves a factor between sqrt(1/2) and sqrt(2).
    biased = np.int64(np.uint64(bits + (_ONE - 0x3FE6A09E667F3BCD)) >> np.uint64(52))
    factor = np.int64(bits - (biased << 52) + _ONE).view(np.float64)
    ratio = (factor - 1) / (factor + 1)
    square, total = ratio * ratio, 0.0
    for term in range(9, 0, -2):
        total = total * (square * square) + (_ATANH_SERIES[term] + _ATANH_SERIES[term + 1] * square)
    twos = np.int64(biased | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    return (2 + square * total) * ratio + twos * 0.6931471805599453


@summing_kernel
def dot(left: Array, right: Array) -> float:
    """For use inside kernels. BLAS spends longer packing a thin matrix than multiplying it, and compiles slowly."""
    total = 0.0
    for position in range(len(left)):
        total += left[position] * right[position]
    return total


@kernel
def gather(table: Array, keys: Array) -> Array:
    """`table[:, keys]`, without bounds checks."""
    result = np.empty((len(table), len(keys)))
    for line in range(len(table)):
        for position in range(len(keys)):
            result[line, position] = table[line, np.uint64(keys[position])]
    return result


@kernel
def take(values: Array, places: Array) -> Array:
    """`values[places]`, without bounds checks or the conversion of narrow integers."""
    result = np.empty(len(places), values.dtype)
    for position in range(len(places)):
        result[position] = values[np.uint64(places[position])]
    return result


@kernel
def scaled(values: Array, factors: Array, places: Array) -> Array:
    """`values * factors[places]`."""
    result = np.empty(len(values))
    for position in range(len(values)):
        result[position] = values[position] * factors[np.uint64(places[position])]
    return result


@kernel
def put(target: Array, places: Array, values: Array) -> None:
    for position in range(len(places)):
        target[np.uint64(places[position])] = values[position]


@kernel
def scatter(total: Array, places: Array, amounts: Array) -> None:
    """Add each amount to its place."""
    for position in range(len(places)):
        total[np.uint64(places[position])] += amounts[position]


@kernel
def bisect(running: Array, lows: Array, sizes: Array, targets: Array) -> None:
    """Move each of the `lows` to the first place in its range where `running` reaches its target, or else to the last.

    The ranges' `sizes` are used up. All bisect in step, so that none waits for its own last look at `running`.
    """
    widest = sizes.max() if len(sizes) else 0
    while widest > 1:
        for search in range(len(lows)):
            half = sizes[search] >> 1
            lows[search] += half * (running[np.uint64(lows[search] + max(half, 1) - 1)] < targets[search])
            sizes[search] -= half
        widest -= widest >> 1


@summing_kernel
def totals(values: Array, weights: Array) -> tuple[float, float, bool]:
    """The sum of the weights, the weighted sum of the values, and whether any value is negative, in one pass."""
    people = income = negatives = 0.0
    for position in range(len(values)):
        people += weights[position]
        income += weights[position] * values[position]
        negatives += 1.0 if values[position] < 0 else 0.0
    return people, income, negatives > 0


@kernel
def sum_x_log_x(values: Array, weights: Array) -> float:
    """The weighted sum of x log(x), which is zero at zero."""
    total = np.zeros(LANES)
    for start in range(0, len(values), LANES):
        some, their = values[start : start + LANES], weights[start : start + LANES]
        for position in range(len(some)):
            total[position] += their[position] * some[position] * log(some[position])
    return total.sum()


@kernel
def uniform(key: int, counter: int) -> float:
    """A uniform number inside (0, 1) that is a function of the key and the counter alone.

    This is SplitMix64 (Steele, Lea and Flood, 2014). Unlike NumPy's generators it can be vectorised, and
    can give one person's number without drawing everyone's. A negative key is one that `rotated` made.
    """
    turn = np.uint64(key & (TURNS - 1) if key < 0 else 0)
    bits = np.uint64(key) - turn + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = (bits ^ (bits >> np.uint64(31))) + turn * np.uint64(_ONE_TURN)
    return np.uint64(bits >> np.uint64(12) | np.uint64(_ONE)).view(np.float64) - (1 - 2.0**-53)


def rotated(key: int, step: int) -> int:
    """A key whose uniforms are those of step zero, shifted round the unit circle by 1/2, 1/4, 3/4, 1/8 and so on.

    Each step's numbers are independent and uniform, while one counter's are spread evenly over the steps.
    """
    return -TURNS * (key // TURNS + 1) + int(f"{step:0{TURNS.bit_length() - 1}b}"[::-1], 2)


@kernel
def uniform_at(key: int, counters: Array) -> Array:
    result = np.empty(len(counters))
    for position in range(len(counters)):
        result[position] = uniform(key, counters[position])
    return result


@kernel
def fill_uniforms(target: Array, key: int, first: int) -> None:
    """A function of its own: inside a larger loop, some Numba versions do not vectorise it."""
    for position in range(len(target)):
        target[position] = uniform(key, first + position)


@kernel
def exponentials(key: int, count: int) -> Array:
    result = np.empty(count)
    for position in range(count):
        result[position] = -log(uniform(key, position))
    return result


def draw_key(generator: np.random.Generator) -> int:
    return int(generator.bit_generator.random_raw()) >> 1
