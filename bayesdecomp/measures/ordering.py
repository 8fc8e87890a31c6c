"""An exact sort that is quick on incomes, with their zeros, heaps and long tails; and the sums that follow it."""

import numpy as np

from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import kernel, take

SHORT = 24
WIDEST_DIGIT = 12
LARGEST = 2**63 - 1


@kernel
def _key(bits: int) -> int:
    """An integer that sorts as the float with these bits does."""
    return bits if bits >= 0 else -(bits & LARGEST)


@kernel
def _order_into(values: Array, order: Array, digits: Array, spare: Array, counts: Array) -> None:
    """Radix-sort the floats' leading bits, and again inside any long run that those leave out of order.

    Each round rescales to the run's own range and narrows it at least 128-fold, so the cost is linear
    whatever the input. Only 64-bit integers are compared, so nothing is rounded.
    """
    stack, top = np.empty(2 * (len(values) // SHORT + 1), np.int64), 0
    start, run, rows, inner = 0, values, order[:0], order
    while True:
        count = len(run)
        width = _leading_bits(run.view(np.int64), digits)
        _radix_sort(digits[:count], spare, inner, counts, width)
        top = _mend(run, inner, digits, stack, top, start)
        for position in range(len(rows)):
            order[start + position] = rows[inner[position]]
        if not top:
            return
        top -= 2
        start = stack[top]
        rows = take(order, np.arange(start, stack[top + 1]))
        run, inner = take(values, rows), np.empty(len(rows), np.int32)


@kernel
def _leading_bits(bits: Array, digits: Array) -> int:
    """Fill `digits` with numbers in the floats' order, of twice the returned width in bits."""
    low, high, least_positive = LARGEST, -LARGEST, LARGEST
    for position in range(len(bits)):
        key = _key(bits[position])
        low, high, least_positive = min(low, key), max(high, key), min(least_positive, key if key > 0 else LARGEST)
    # Zero's bits are far from any income's, so what is not positive shares the first digit.
    low = least_positive - 1 if low <= 0 < high else low
    width, shift = 4, 0
    while width < WIDEST_DIGIT and 1 << (2 * width) < 128 * len(bits):
        width += 1
    while (high - low) >> shift >= (1 << (2 * width)) - 1:
        shift += 1
    for position in range(len(bits)):
        digits[position] = ((max(_key(bits[position]), low) - low - 1) >> shift) + 1
    return width


@kernel
def _radix_sort(digits: Array, spare: Array, order: Array, counts: Array, width: int) -> None:
    """The stable order of numbers made of two digits of this width. `spare` holds a digit and a position."""
    mask, lower, upper = (1 << width) - 1, 0, 0
    for digit in range(mask + 1):
        counts[0, digit] = counts[1, digit] = 0
    for position in range(len(digits)):
        counts[0, np.uint64(digits[position] & mask)] += 1
        counts[1, np.uint64(digits[position] >> width)] += 1
    for digit in range(mask + 1):
        counts[0, digit], lower = lower, lower + counts[0, digit]
        counts[1, digit], upper = upper, upper + counts[1, digit]
    for position in range(len(digits)):
        bucket = np.uint64(digits[position] & mask)
        place = np.uint32(counts[0, bucket])
        spare[place], counts[0, bucket] = position << width | digits[position] >> width, place + 1
    for position in range(len(digits)):
        bucket = np.uint64(spare[position] & mask)
        place = np.uint32(counts[1, bucket])
        order[place], counts[1, bucket] = spare[position] >> width, place + 1


@kernel
def _mend(values: Array, order: Array, digits: Array, stack: Array, top: int, offset: int) -> int:
    """Sort each short run of equal digits that holds a descent, and put each long one on the stack."""
    right, previous = 1, values[order[0]]
    while right < len(order):
        value = values[np.uint32(order[np.uint64(right)])]
        if value < previous:
            left, shared = right - 1, digits[order[right]]
            while left and digits[order[left - 1]] == shared:
                left -= 1
            while right + 1 < len(order) and digits[order[right + 1]] == shared:
                right += 1
            if right - left >= SHORT:
                stack[top], stack[top + 1], top = offset + left, offset + right + 1, top + 2
            else:
                for position in range(left + 1, right + 1):
                    row, place = order[position], position
                    while place > left and values[order[place - 1]] > values[row]:
                        order[place] = order[place - 1]
                        place -= 1
                    order[place] = row
        right, previous = right + 1, value
    return top


def sort_order(values: Array) -> Array:
    """The same as a stable `argsort`, for floats that are not NaN."""
    order, digits = np.empty(len(values), np.int32), np.empty(len(values), np.int32)
    spare = np.empty(len(values), np.int32 if len(values) < 1 << (31 - WIDEST_DIGIT) else np.int64)
    if len(values):
        counts = np.empty((2, 1 << WIDEST_DIGIT), np.int32)
        _order_into(np.ascontiguousarray(values, float), order, digits, spare, counts)
    return order


@kernel
def accumulate(values: Array, weights: Array, order: Array) -> Array:
    """In sorted order: values, cumulative weights and cumulative weighted values."""
    result = np.empty((3, len(order)))
    people = income = 0.0
    for position in range(len(order)):
        row = np.uint64(order[position])
        people += weights[row]
        income += weights[row] * values[row]
        result[0, position], result[1, position], result[2, position] = values[row], people, income
    return result


@kernel
def gini(values: Array, weights: Array, order: Array) -> float:
    people = income = area = 0.0
    for position in range(len(order)):
        row = np.uint64(order[position])
        amount = weights[row] * values[row]
        area += amount * (people + 0.5 * weights[row])
        people += weights[row]
        income += amount
    return 2 * area / (people * income) - 1
