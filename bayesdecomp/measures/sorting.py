"""An exact sort that is quick on incomes, with their zeros, heaps and long tails."""

import numpy as np

from bayesdecomp.arrays import Array
from bayesdecomp.kernels import kernel

SHORT = 24
WIDEST_DIGIT = 12
LARGEST = 2**63 - 1


@kernel
def _order_into(values: Array, order: Array, work: Array, counts: Array) -> None:
    """Radix-sort the floats' leading bits, and again inside any long run that those leave tied.

    Each round rescales to the run's own range and narrows it at least 256-fold, so the cost is linear
    whatever the input. Only 64-bit integers are compared, so nothing is rounded.
    """
    size = len(values)
    keys, packed, spare, stack = work[0], work[1], work[2], work[3]
    bits = values.view(np.int64)
    for position in range(size):
        keys[position] = bits[position] if bits[position] >= 0 else -(bits[position] & LARGEST)
        order[position] = position
    stack[0], stack[1], top = 0, size, 2 if size else 0
    while top:
        top -= 2
        start, count = stack[top], stack[top + 1]
        rows, own = order[start : start + count], keys[start : start + count]
        low, high, least_positive = LARGEST, -LARGEST, LARGEST
        for position in range(count):
            low, high = min(low, own[position]), max(high, own[position])
            least_positive = min(least_positive, own[position] if own[position] > 0 else LARGEST)
        if low == high:
            continue
        # Zero's bits are far from any income's, so what is not positive shares the first digit.
        low = least_positive - 1 if low <= 0 < high else low
        width, shift = 4, 0
        while width < WIDEST_DIGIT and 1 << (2 * width) < 128 * count:
            width += 1
        while (high - low) >> shift >= (1 << (2 * width)) - 1:
            shift += 1
        for position in range(count):
            packed[position] = (((max(own[position], low) - low - 1) >> shift) + 1) << 32 | position
        _radix_pass(packed[:count], spare, counts[: 1 << width], 32)
        _radix_pass(spare[:count], packed, counts[: 1 << width], 32 + width)
        for position in range(count):
            spare[position] = own[np.uint64(packed[position] & 0xFFFFFFFF)]
        for position in range(count):
            own[position], spare[position] = spare[position], rows[np.uint64(packed[position] & 0xFFFFFFFF)]
        for position in range(count):
            rows[position] = spare[position]
        position = 1
        while position < count:
            if own[position] >= own[position - 1]:
                position += 1
                continue
            left, right, digits = position - 1, position + 1, packed[position] >> 32
            while left and packed[left - 1] >> 32 == digits:
                left -= 1
            while right < count and packed[right] >> 32 == digits:
                right += 1
            if right - left > SHORT:
                stack[top], stack[top + 1] = start + left, right - left
                top += 2
            else:
                _insertion_sort(own, rows, left, right)
            position = right


@kernel
def _radix_pass(source: Array, target: Array, counts: Array, shift: int) -> None:
    mask, total = len(counts) - 1, 0
    for digit in range(len(counts)):
        counts[digit] = 0
    for position in range(len(source)):
        counts[np.uint64(source[position] >> shift & mask)] += 1
    for digit in range(len(counts)):
        counts[digit], total = total, total + counts[digit]
    for position in range(len(source)):
        place = np.uint64(source[position] >> shift & mask)
        target[np.uint64(counts[place])] = source[position]
        counts[place] += 1


@kernel
def _insertion_sort(keys: Array, rows: Array, start: int, stop: int) -> None:
    for position in range(start + 1, stop):
        key, row, place = keys[position], rows[position], position
        while place > start and keys[place - 1] > key:
            keys[place], rows[place] = keys[place - 1], rows[place - 1]
            place -= 1
        keys[place], rows[place] = key, row


def sort_order(values: Array) -> Array:
    """The same as a stable `argsort`, for floats that are not NaN."""
    order, work = np.empty(len(values), np.int64), np.empty((4, len(values) + 2), np.int64)
    _order_into(np.ascontiguousarray(values, float), order, work, np.empty(1 << WIDEST_DIGIT, np.int32))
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
