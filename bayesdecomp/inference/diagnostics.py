"""Convergence: R-hat and effective sample sizes from ArviZ, and the verdict that results carry."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesdecomp.runtime import compat
from bayesdecomp.runtime.arrays import Array

LARGEST_R_HAT = 1.05
LEAST_SAMPLE_SIZE = 100
LARGEST_DIVERGENT_SHARE = 0.005
_R_HAT, _SAMPLE_SIZE = "R-hat is", "the effective sample size is"


def measure(draws: Array, *names: str) -> list[Array]:
    """ "r_hat", "bulk" or "tail" for each quantity in draws of shape (chain, draw, quantity).

    NaN for a quantity that does not vary beyond rounding.
    """
    if len(draws) == 1 and draws.shape[1] >= 8:  # R-hat needs two chains
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    varies = np.ptp(draws, axis=(0, 1)) > 1e-13 * np.abs(draws).max(axis=(0, 1)).clip(1e-2)
    found = [np.full(draws.shape[-1], np.nan) for _ in names]
    if varies.any():
        arviz, data = compat.arviz(), xr.Dataset({"value": (("chain", "draw", "quantity"), draws[..., varies])})
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # short chains are reported in the verdict
            for name, values in zip(names, found, strict=True):
                result = arviz.rhat(data) if name == "r_hat" else arviz.ess(data, method=name)
                values[varies] = result["value"].values
    return found


def screened(draws: Array) -> list[Array]:
    """R-hat and the bulk sample size for `judge`. Where those plainly pass, they are given as one and infinite."""
    doubtful = ~_plainly_mixed(draws)
    r_hat, size = np.ones(len(doubtful)), np.full(len(doubtful), np.inf)
    r_hat[doubtful], size[doubtful] = measure(draws[..., doubtful], "r_hat", "bulk")
    return [r_hat, size]


def verdict(draws: Array, labels: list[str], diverging: Array | None) -> list[str]:
    """Why these draws cannot be trusted; empty if they can. `diverging` is (chain, draw, ...)."""
    if not np.isfinite(draws).all():
        return ["some draws are not finite"]
    r_hat, size = measure(draws, "r_hat", "bulk")
    return judge(r_hat, size, labels, diverging)


def judge(r_hat: Array, size: Array, labels: Sequence[str], diverging: Array | None) -> list[str]:
    reasons = ["the chains did not move"] * bool(len(size) and np.isnan(size).all()) + _mixing(r_hat, size, labels)
    if diverging is not None and diverging.mean(axis=(0, 1)).max() > LARGEST_DIVERGENT_SHARE:
        reasons.append(f"{int(diverging.sum())} transitions diverged")
    return reasons


def with_shown_draws(problems: list[str], shown: xr.Dataset) -> list[str]:
    """The sampler's problems, and those of the draws that users see. Of two figures of a kind, theirs is quoted."""
    pieces, labels = [], []
    for name, variable in shown.data_vars.items():
        if not ({"chain", "draw"} <= set(variable.dims) and variable.size):
            continue
        variable = variable.transpose("chain", "draw", ...)
        draws = variable.values.astype(float).reshape(*variable.shape[:2], -1)
        doubtful = np.flatnonzero(~_plainly_mixed(draws))
        pieces.append(draws[..., doubtful])
        coordinates = [variable[dimension].values for dimension in variable.dims[2:]]
        for position in doubtful:
            at = zip(coordinates, np.unravel_index(position, variable.shape[2:]), strict=True)
            labels.append(f"{name}" + f" [{', '.join(str(values[n]) for values, n in at)}]" * bool(coordinates))
    if not labels:
        return list(problems)
    r_hat, size = measure(np.concatenate(pieces, axis=-1), "r_hat", "bulk")
    found = _mixing(r_hat, size, labels)
    quoted = [kind for kind in (_R_HAT, _SAMPLE_SIZE) if any(reason.startswith(kind) for reason in found)]
    return found + [problem for problem in problems if not problem.startswith(tuple(quoted))]


def _mixing(r_hat: Array, size: Array, labels: Sequence[str]) -> list[str]:
    # Rounded away from the limit, so that a figure that fails never reads as one that passes.
    reasons = []
    if (r_hat > LARGEST_R_HAT).any():
        reasons.append(f"{_R_HAT} {np.ceil(100 * np.nanmax(r_hat)) / 100:.2f} for {labels[int(np.nanargmax(r_hat))]}")
    if (size < LEAST_SAMPLE_SIZE).any():
        reasons.append(f"{_SAMPLE_SIZE} {np.floor(np.nanmin(size)):.0f} for {labels[int(np.nanargmin(size))]}")
    return reasons


def _plainly_mixed(draws: Array) -> Array:
    """Quantities so far inside both limits that ArviZ, which takes 2 ms for each, need not be asked.

    In each tenth of a chain, their mean rank is as steady as that of 20 independent draws; so is the mean rank of
    their distance from the median. That bounds R-hat by about 1.03, and effective draws by about 200 a chain.
    """
    chains, count, quantities = draws.shape
    mixed = np.full(quantities, count * chains >= 1000 and count >= 500)
    if mixed.any():
        flat = np.ascontiguousarray(draws[:, : count // 10 * 10].reshape(-1, quantities).T)
        for values in (flat, np.abs(flat - np.median(flat, axis=1, keepdims=True))):
            ranks = np.argsort(np.argsort(values, axis=1), axis=1)
            mixed &= (np.diff(np.sort(values, axis=1), axis=1) > 0).mean(axis=1) > 0.5  # ties have no ranks to go by
            mixed &= 20 * ranks.reshape(quantities, 10 * chains, -1).mean(axis=2).var(axis=1) < ranks.var(axis=1)
    return mixed
