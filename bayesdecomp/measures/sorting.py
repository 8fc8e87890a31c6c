"""An exact sort that is quick on incomes, with their zeros, heaps and long tails."""

import numba
import numpy as np

from bayesdecomp.arrays import Array

_kernel = numba.njit(cache=True, nogil=True, error_model="numpy")
SMALL = 24


@_kernel
def _order_into(values: Array, order: Array, work: Array, counts: Array) -> None:
    """Bucket the floats' bits, and again inside any bucket that is large and not all one value.

    Each round narrows a bucket's range at least sixteenfold, so the cost is linear whatever the input.
    Only 64-bit integers are compared, so nothing is rounded.
    """
    size = len(values)
    keys, spare_keys, spare_order, stack = work[0], work[1], work[2], work[3]
    bits = values.view(np.int64)
    for position in range(size):
        key = bits[position]
        keys[position] = key if key >= 0 else -(key & 0x7FFFFFFFFFFFFFFF)
        order[position] = position
    stack[0], stack[1], top = 0, size, 2 if size > SMALL else 0
    while top:
        top -= 2
        start, stop = stack[top], stack[top + 1]
        own_keys, own_order, count = keys[start:stop], order[start:stop], stop - start
        low = high = own_keys[0]
        least_positive = 0x7FFFFFFFFFFFFFFF
        for position in range(count):
            key = own_keys[position]
            low, high = min(low, key), max(high, key)
            least_positive = min(least_positive, key if key > 0 else 0x7FFFFFFFFFFFFFFF)
        if low == high:
            continue
        # Zero's bits are far from any income's, so what is not positive shares the first bucket.
        if low <= 0 < high:
            low = least_positive - 1
        shift = 0
        while (high - low) >> shift >= 2 * count:
            shift += 1
        buckets = ((high - low) >> shift) + 2
        counts[: buckets + 1] = 0
        for position in range(count):
            key = own_keys[position]
            spare_keys[position], spare_order[position] = key, own_order[position]
            counts[np.uint64(((max(key, low) - low - 1) >> shift) + 2)] += 1
        total = 0
        for bucket in range(1, buckets + 1):
            if counts[bucket] > SMALL:
                stack[top], stack[top + 1] = start + total, start + total + counts[bucket]
                top += 2
            total += counts[bucket]
            counts[bucket] = total
        for position in range(count):
            key = spare_keys[position]
            bucket = np.uint64(((max(key, low) - low - 1) >> shift) + 1)
            place = np.uint64(counts[bucket])
            counts[bucket] += 1
            own_keys[place], own_order[place] = key, spare_order[position]
    for position in range(1, size):
        key = keys[position]
        if key < keys[position - 1]:
            row, place = order[position], position
            while place > 0 and keys[place - 1] > key:
                keys[place], order[place] = keys[place - 1], order[place - 1]
                place -= 1
            keys[place], order[place] = key, row


def sort_order(values: Array) -> Array:
    """The same as a stable `argsort`, for floats that are not NaN."""
    size = len(values)
    order = np.empty(size, np.int64)
    work, counts = np.empty((4, size + 2), np.int64), np.empty(2 * size + 4, np.int32)
    _order_into(np.require(values, float, "CW"), order, work, counts)
    return order


@_kernel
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


@_kernel
def gini(values: Array, weights: Array, order: Array) -> float:
    people = income = area = 0.0
    for position in range(len(order)):
        row = np.uint64(order[position])
        amount = weights[row] * values[row]
        area += amount * (people + 0.5 * weights[row])
        people += weights[row]
        income += amount
    return 2 * area / (people * income) - 1
