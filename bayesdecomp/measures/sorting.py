"""An exact sort that is quick on incomes, with their zeros, heaps and long tails."""

import numpy as np

from bayesdecomp.arrays import Array
from bayesdecomp.kernels import kernel

SHORT = 24
WIDEST_DIGIT = 12
LARGEST = 2**63 - 1


@kernel
def _key(bits: int) -> int:
    """An integer that sorts as the float with these bits does."""
    return bits if bits >= 0 else -(bits & LARGEST)


@kernel
def _order_into(values: Array, order: Array, work: Array, counts: Array) -> None:
    """Radix-sort the floats' leading bits, and again inside any long run that those leave tied.

    Each round rescales to the run's own range and narrows it at least 128-fold, so the cost is linear
    whatever the input. Only 64-bit integers are compared, so nothing is rounded.
    """
    bits, packed, spare, stack = values.view(np.int64), work[0], work[1], work[2]
    for position in range(len(values)):
        order[position], spare[position] = position, _key(bits[position])
    stack[0], stack[1], top = 0, len(values), 2
    while top:
        top -= 2
        start, count = stack[top], stack[top + 1]
        rows = order[start : start + count]
        if count < len(values):
            for position in range(count):
                spare[position] = _key(bits[np.uint64(rows[position])])
        low, high, least_positive = LARGEST, -LARGEST, LARGEST
        for position in range(count):
            low, high = min(low, spare[position]), max(high, spare[position])
            least_positive = min(least_positive, spare[position] if spare[position] > 0 else LARGEST)
        if low >= high:
            continue
        # Zero's bits are far from any income's, so what is not positive shares the first digit.
        low = least_positive - 1 if low <= 0 < high else low
        width, shift = 4, 0
        while width < WIDEST_DIGIT and 1 << (2 * width) < 128 * count:
            width += 1
        while (high - low) >> shift >= (1 << (2 * width)) - 1:
            shift += 1
        for position in range(count):
            packed[position] = (((max(spare[position], low) - low - 1) >> shift) + 1) << 32 | rows[position]
        _radix_sort(packed[:count], spare[:count], counts, width)
        for position in range(count):
            rows[position] = packed[position] & 0xFFFFFFFF
        right = 1
        while right < count:
            left = right - 1
            while right < count and packed[np.uint64(right)] >> 32 == packed[np.uint64(left)] >> 32:
                right += 1
            if right - left > SHORT:
                stack[top], stack[top + 1] = start + left, right - left
                top += 2
            elif right - left > 1:
                _insertion_sort(values, rows, left, right)
            right += 1


@kernel
def _radix_sort(packed: Array, spare: Array, counts: Array, width: int) -> None:
    """By the two digits of this width that lie above the low 32 bits."""
    mask, lower, upper = (1 << width) - 1, 0, 0
    for digit in range(mask + 1):
        counts[0, digit] = counts[1, digit] = 0
    for position in range(len(packed)):
        counts[0, np.uint64(packed[position] >> 32 & mask)] += 1
        counts[1, np.uint64(packed[position] >> (32 + width))] += 1
    for digit in range(mask + 1):
        counts[0, digit], lower = lower, lower + counts[0, digit]
        counts[1, digit], upper = upper, upper + counts[1, digit]
    for position in range(len(packed)):
        place = np.uint64(packed[position] >> 32 & mask)
        spare[np.uint64(counts[0, place])] = packed[position]
        counts[0, place] += 1
    for position in range(len(packed)):
        place = np.uint64(spare[position] >> (32 + width))
        packed[np.uint64(counts[1, place])] = spare[position]
        counts[1, place] += 1


@kernel
def _insertion_sort(values: Array, rows: Array, start: int, stop: int) -> None:
    for position in range(start + 1, stop):
        row, place = rows[position], position
        while place > start and values[rows[place - 1]] > values[row]:
            rows[place] = rows[place - 1]
            place -= 1
        rows[place] = row


def sort_order(values: Array) -> Array:
    """The same as a stable `argsort`, for floats that are not NaN."""
    order, work = np.empty(len(values), np.int32), np.empty((3, len(values) + 2), np.int64)
    _order_into(np.ascontiguousarray(values, float), order, work, np.empty((2, 1 << WIDEST_DIGIT), np.int32))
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
