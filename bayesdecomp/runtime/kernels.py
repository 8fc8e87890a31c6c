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
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 0, -2))


@kernel
def exp(x: float) -> float:
    """exp, to rounding between -700 and 709. The C library's cannot be vectorised and is eight times slower."""
    x = -700.0 if x < -700.0 else 710.0 if x > 710.0 else x
    twos = np.floor(x * 1.4426950408889634 + 0.5)
    rest = x - twos * 0.6931471803691238 - twos * 1.9082149292705877e-10
    total = 0.0
    for position in range(14):
        total = total * rest + _EXP_SERIES[position]
    return total * np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)


@kernel
def log(x: float) -> float:
    """log of a positive number, vectorisable like `exp`."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a factor between sqrt(1/2) and sqrt(2)
    factor = np.int64(bits - (twos << 52)).view(np.float64)
    ratio = (factor - 1) / (factor + 1)
    total = 0.0
    for position in range(11):
        total = total * (ratio * ratio) + _ATANH_SERIES[position]
    return total * ratio + np.int32(twos) * 0.6931471805599453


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


@kernel
def totals(values: Array, weights: Array) -> tuple[float, float, float]:
    """The sum of the weights, the weighted sum of the values, and the least value, in one pass."""
    people, income, least = np.zeros(LANES), np.zeros(LANES), np.full(LANES, np.inf)
    for start in range(0, len(values), LANES):
        some, their = values[start : start + LANES], weights[start : start + LANES]
        for position in range(len(some)):
            people[position] += their[position]
            income[position] += their[position] * some[position]
            least[position] = some[position] if some[position] < least[position] else least[position]
    return people.sum(), income.sum(), least.min()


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
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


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
