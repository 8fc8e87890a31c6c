"""Array type and the small array helpers that every layer uses."""

import hashlib
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import NDArray

Array = NDArray[Any]
Column = Array | pd.Categorical


def stream(seed: int, *keys: int | str) -> np.random.Generator:
    """An independent generator for each list of keys, so results do not depend on the order of work."""
    path = tuple(zlib.crc32(key.encode()) if isinstance(key, str) else int(key) for key in keys)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(int(seed), spawn_key=path)))


class _Hashed(ISeedSequence):
    def __init__(self, text: str) -> None:
        self.text = text

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        kind = np.dtype(dtype).newbyteorder("<")
        digest = hashlib.blake2b(self.text.encode(), digest_size=n_words * kind.itemsize).digest()
        return np.frombuffer(digest, kind).astype(dtype)


def quick_stream(seed: int, *keys: int | str) -> np.random.Generator:
    """As `stream`, with other numbers. It starts several times sooner, which counts where few are drawn."""
    return np.random.Generator(np.random.SFC64(_Hashed(" ".join(map(str, (seed, *keys))))))  # type: ignore[arg-type]


def combine(columns: Iterable[Column | pd.Series | pd.Index], length: int) -> tuple[Array, Array]:
    """Number the distinct rows of some columns. Returns each row's number and each number's first row."""
    code = np.zeros(length, np.int64)
    for column in columns:
        part, levels = pd.factorize(column, use_na_sentinel=False)
        code = pd.factorize(code * len(levels) + part)[0]
    first = np.zeros(code.max(initial=-1) + 1, np.int64)
    first[code[::-1]] = np.arange(length)[::-1]
    return code, first


def native(label: object) -> int | float | str | bool:
    """A label as a plain Python value that JSON and netCDF can hold."""
    value = label.item() if isinstance(label, np.generic) else label
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | float | str) else str(value)


def encode(column: Column | pd.Series | pd.Index) -> tuple[Array, list[Any]]:
    """Codes (-1 where missing) and the labels in use: in category order if there is one, else sorted."""
    codes, levels = pd.factorize(column, sort=True)
    return codes, [native(level) for level in levels]
