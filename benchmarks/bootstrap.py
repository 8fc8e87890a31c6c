"""The baseline: the basic household decomposition as a statsmodels and NumPy bootstrap, on two processes.

It shares no code with the package, so it is also an independent check of its answers.
"""

import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

STATES = ("none", "wage", "self")
COMPONENTS = ("prices", "residuals", "occupation", "population", "total")


def prepare(people):
    """Arrays for one period's adults and households, with incomes relative to the period's mean."""
    unit = np.average(people.earnings + people.other, weights=people.weight)
    people = people.assign(home=people.hh.factorize()[0])
    homes = people.groupby("home").agg(members=("age", "size"), weight=("weight", "sum"), other=("other", "sum"))
    adults = people[people.age >= 15]
    decades = (adults.age.to_numpy() - 40) / 10
    x = np.column_stack([np.eye(7)[adults.educ], decades, decades**2])
    state = np.select([adults.status == name for name in STATES], range(3))
    return {
        "x": x,
        "z": np.column_stack([x, adults.female]),
        "state": state,
        "female": adults.female.to_numpy(),
        "head": adults.is_head.to_numpy(),
        "home": adults.home.to_numpy(),
        "weight": adults.weight.to_numpy(float),
        "log_earnings": np.log(adults.earnings.to_numpy() / unit + (state == 0)),
        "members": homes.members.to_numpy(),
        "home_weight": homes.weight.to_numpy(float),
        "other": homes.other.to_numpy() / unit,
    }


def head_dummies(data, state):
    by_home = np.zeros((len(data["members"]), 2))
    by_home[data["home"][data["head"]]] = np.eye(3)[state[data["head"]], 1:]
    return by_home[data["home"]]


def multinomial_logit(design, state, weight):
    """statsmodels' own takes no weights."""
    chosen, coefficients = np.eye(3)[state, 1:], np.zeros((2, design.shape[1]))
    weighted = design.T * weight / weight.mean()
    for _ in range(30):
        odds = np.exp(design @ coefficients.T)
        first, second = (odds / (1 + odds[:, :1] + odds[:, 1:])).T
        a, b, c = (weighted * h @ design for h in (first * (1 - first), -first * second, second * (1 - second)))
        score = np.r_[weighted @ (chosen[:, 0] - first), weighted @ (chosen[:, 1] - second)]
        step = np.linalg.solve(np.block([[a, b], [b, c]]), score)
        coefficients += step.reshape(2, -1)
        if np.abs(step).max() < 1e-6:
            break
    return coefficients


def estimate(data, counts):
    weight = data["weight"] * counts[data["home"]]
    drawn, slopes, sigma = weight > 0, np.zeros((4, data["x"].shape[1])), np.zeros(4)
    segment = 2 * (data["state"] - 1) + data["female"]
    for number in range(4):
        rows = drawn & (segment == number)
        regression = sm.WLS(data["log_earnings"][rows], data["x"][rows], weight[rows]).fit()
        slopes[number], sigma[number] = regression.params, np.sqrt(regression.ssr / weight[rows].sum())
    heads, others = drawn & data["head"], drawn & ~data["head"]
    seeing_head = np.column_stack([data["z"], head_dummies(data, data["state"])])
    return {
        "slopes": slopes,
        "sigma": sigma,
        "heads": multinomial_logit(data["z"][heads], data["state"][heads], weight[heads]),
        "others": multinomial_logit(seeing_head[others], data["state"][others], weight[others]),
    }


def utilities(data, fit, heads_state):
    others = data["z"] @ fit["others"][:, :-2].T + head_dummies(data, heads_state) @ fit["others"][:, -2:].T
    return np.pad(np.where(data["head"][:, None], data["z"] @ fit["heads"].T, others), [(0, 0), (1, 0)])


def measure(income, weight):
    rank = income.argsort()
    income, share = income[rank], weight[rank] / weight.sum()
    mean = share @ income
    relative = income / mean
    gini = 2 * (share * relative) @ (share.cumsum() - share / 2) - 1
    return gini, (share * relative) @ np.log(relative + (relative == 0)), mean


def counterfactuals(data, side, fits, counts, generator):
    """The three statistics, by (prices, residuals, occupation)."""
    own, everyone, observed = fits[side], np.arange(len(data["state"])), data["state"]
    systematic = utilities(data, own, observed)
    waits = generator.exponential(size=systematic.shape)
    first = waits[everyone, observed] / np.exp(systematic).sum(axis=1)
    waits[everyone, observed] = 0
    tastes = -np.log(waits + first[:, None] * np.exp(systematic))
    heads_choice = (utilities(data, fits[1 - side], observed) + tastes).argmax(axis=1)
    states = {side: observed, 1 - side: (utilities(data, fits[1 - side], heads_choice) + tastes).argmax(axis=1)}
    predicted, values = [data["x"] @ fit["slopes"].T for fit in fits], np.empty((2, 2, 2, 3))
    for occupation, state in states.items():
        rows = np.flatnonzero(state)
        segment = 2 * (state[rows] - 1) + data["female"][rows]
        kept = (data["log_earnings"][rows] - predicted[side][rows, segment]) / own["sigma"][segment]
        residual = np.where(state[rows] == observed[rows], kept, generator.normal(size=len(rows)))
        for prices, spread in itertools.product((0, 1), repeat=2):
            earned = np.exp(predicted[prices][rows, segment] + fits[spread]["sigma"][segment] * residual)
            income = (data["other"] + np.bincount(data["home"][rows], earned, len(counts))) / data["members"]
            values[prices, spread, occupation] = measure(income, data["home_weight"] * counts)
    return values


def replicate(periods, seed):
    warnings.simplefilter("ignore")  # a resample can lose a small education cell
    generator = np.random.default_rng(seed)
    counts = [generator.multinomial(n, np.full(n, 1 / n)) for n in (len(data["members"]) for data in periods)]
    fits = [estimate(data, times) for data, times in zip(periods, counts, strict=True)]
    values = np.stack([counterfactuals(periods[side], side, fits, counts[side], generator) for side in (0, 1)], 3)
    effects = np.zeros((5, 3))
    for order in itertools.permutations(range(4)):
        switched = [0] * 4
        for factor in order:
            before = values[tuple(switched)]
            switched[factor] = 1
            effects[factor] += (values[tuple(switched)] - before) / 24
    effects[4] = effects.sum(axis=0)
    return effects


def bootstrap(people, replicates):
    """Effects of shape (replicate, component, statistic), for gini, theil and mean."""
    periods = [prepare(period) for _, period in people.groupby("year")]
    with threadpool_limits(1), ProcessPoolExecutor(2) as pool:
        return np.array(list(pool.map(partial(replicate, periods), range(replicates), chunksize=-(-replicates // 2))))
