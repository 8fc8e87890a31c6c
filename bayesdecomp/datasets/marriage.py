"""Synthetic marriage markets. They are solved here by plain iteration, apart from the code that fits them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesdecomp.errors import checked, whole_number
from bayesdecomp.runtime.arrays import Array, stream

RECALL, FOLLOW_UP = 20.0, 12.0  # years over which spells are seen, before and after the interview
TASTES = {
    **{"man_time": 80.0, "man_subsistence": 60.0, "man_leisure_share": 0.45},
    **{"man_least_housework": 4.0, "man_elasticity": 0.03},
    **{"woman_time": 72.0, "woman_subsistence": -40.0, "woman_leisure_share": 0.4},
    **{"woman_least_housework": 4.3, "woman_elasticity": 0.07},
    **{"wife_least_housework": 8.0, "wife_elasticity": 0.05, "wife_elasticity_slope": 0.05},
}
Change = Callable[[dict[str, Array], dict[str, float], tuple[Array, ...]], tuple[dict[str, float], Array]]


@checked
def synthetic_marriages(households: int = 6000, *, seed: int = 0) -> pd.DataFrame:
    """Singles and couples who sort on an index of wage, education and body mass, with their spells in years.

    `elapsed` and `remaining` are the time in the present state before and after the interview, and
    `partner_*` describe whom a single went on to marry. Rates are near those of Goussé (2014, chapter 1).

    Parameters
    ----------
    households
        The number of rows, at least 50.
    seed
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        One row a single or a couple. `attrs["truth"]` holds the parameters.
    """
    levels = np.array(np.meshgrid([-1, 0, 1], [-1, 0, 1], [-1, 0, 1], indexing="ij")).reshape(3, -1).T
    shares = np.exp(-0.2 * (levels**2).sum(axis=1) + 0.4 * levels[:, 0] * levels[:, 1])
    shares /= shares.sum()
    weights = {"man": [0.3, 0.4, 0.3], "woman": [0.2, 0.45, 0.35]}
    traits, indices = [], []
    for sex, wages in (("man", [10.0, 18.0, 26.0]), ("woman", [7.0, 13.0, 19.0])):
        values = np.take(wages, levels[:, 0] + 1), 13.0 + 3 * levels[:, 1], 26.0 + 4 * levels[:, 2]
        traits.append(dict(zip(("wage", "education", "bmi"), values, strict=True)))
        index = levels / np.sqrt(shares @ levels**2) * [1, 1, -1] @ weights[sex]
        indices.append(index / np.sqrt(shares @ index**2))
    man, woman = indices[0][:, None], indices[1][None, :]
    gain = -1.0 + 0.2 * man + 0.15 * woman + 0.22 * man * woman
    rates = {"meeting": 22.0, "shock_rate": 0.03, "discount_rate": 0.05, "bargaining_weight": 0.5, "quality_sd": 1.0}
    market = _solve(0.47 * shares[:, None], 0.53 * shares[None, :], gain, rates, 0.0, 0.0, 1.0)
    frame, _, _ = _draw(
        whole_number("households", households, 50),
        market,
        rates,
        traits,
        stream(whole_number("seed", seed, 0), "marriages"),
    )
    frame.attrs = {"synthetic": True, "truth": {**_truth(market, rates), "index_weight": weights}}
    return frame


@checked
def synthetic_time_use(households: int = 5000, *, seed: int = 0) -> pd.DataFrame:
    """Two years of singles and couples, with wages, family values, spells, and weekly hours and housework.

    From 1999 to 2008 women's wages rise, men want more leisure, and well-paid women gain affinity. Couples
    pay a fixed cost of 150 a week.

    Parameters
    ----------
    households
        The number in each year, at least 50.
    seed
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        One row a single or a couple. `attrs["truth"]` holds the parameters.
    """
    return time_use_survey(households, seed)


def time_use_survey(households: int, seed: int, changed: Change | None = None) -> pd.DataFrame:
    """For studies over many markets, `changed` gives each year other rates and affinity, from the usual market."""
    step, values = np.repeat(np.linspace(-1, 1, 6), 2), np.tile([11.0, 17.0], 6)
    wages = np.round(15 * np.exp(0.6 * step), 1), np.round(12 * np.exp(0.6 * step), 1)
    traits = [{"wage": wage, "family_values": values} for wage in wages]
    usual = {"meeting": 14.0, "shock_rate": 0.035, "discount_rate": 0.03, "bargaining_weight": 0.65, "quality_sd": 0.2}
    man, woman, alike = step[:, None], step[None, :], np.equal.outer(values, values)
    frames, truth = [], {}
    for year, later in ((1999, 0), (2008, 1)):
        tastes = TASTES | {"man_leisure_share": 0.45 + 0.04 * later}
        shares = [np.exp(-0.6 * step**2 + tilt * step) for tilt in (0.1 * later, -0.2 + 0.6 * later)]
        home = _home(tastes, wages[0][:, None], wages[1][None, :], values[None, :] - 14, 150.0)
        affinity = 0.79 - 0.06 * (man - woman) ** 2 - 0.04 * (man + woman) + 0.04 * alike + 0.02 * later * (woman + 1)
        men, women = shares[0][:, None] / shares[0].sum() / 2, shares[1][None, :] / shares[1].sum() / 2
        payoffs = home["man_flow"], home["woman_flow"], home["scale"]
        rates, market = usual, _solve(men, women, affinity, usual, *payoffs)
        if changed:
            rates, affinity = changed(market, usual, payoffs)
            market = _solve(men, women, affinity, rates, *payoffs)
        generator = stream(whole_number("seed", seed, 0), "time use", year)
        frame, i, j = _draw(whole_number("households", households, 50), market, rates, traits, generator)
        quality = -special.ndtri(generator.random(len(frame)) * market["accept"][i, j]) * rates["quality_sd"]
        weight, pooled = rates["bargaining_weight"], home["pooled"][i, j]
        advantage = (1 - weight) * market["man_value"][i, 0] - weight * market["woman_value"][0, j]
        his = pooled * (weight + advantage / (home["scale"][i, j] * (affinity[i, j] + quality)))
        married = frame["status"].to_numpy() == "couple"
        for sex, wage, own in (("man", wages[0][i], his), ("woman", wages[1][j], pooled - his)):
            alone = np.broadcast_to(home[f"{sex}_alone"], affinity.shape)[i, j]
            housework = tastes[f"{sex}_least_housework"] + tastes[f"{sex}_elasticity"] * alone / wage
            housework = np.where(married, home[f"{sex}_housework"][i, j], housework)
            leisure = tastes[f"{sex}_leisure_share"] * np.where(married, own, alone) / wage
            for name, mean, shape in (
                ("hours", tastes[f"{sex}_time"] - housework - leisure, 50),
                ("housework", housework, 9),
            ):
                reported = np.round(mean * generator.gamma(shape, 1 / shape, len(frame)), 1)
                frame[f"{sex}_{name}"] = np.where(frame[f"{sex}_wage"].notna(), reported, np.nan)
        frames.append(frame.assign(year=year))
        tables = {"affinity": affinity, "men": men[:, 0], "women": women[0]}
        truth[year] = _truth(market, rates) | tastes | {name: x.round(9).tolist() for name, x in tables.items()}
    both = pd.concat(frames, ignore_index=True)
    both.attrs = {"synthetic": True, "truth": truth}
    return both


def _home(tastes: dict[str, float], man_wage: Array, woman_wage: Array, values: Array, cost: float) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for sex, wage in (("man", man_wage), ("woman", woman_wage)):
        power = tastes[f"{sex}_elasticity"]
        alone = (wage * (tastes[f"{sex}_time"] - tastes[f"{sex}_least_housework"]) - tastes[f"{sex}_subsistence"]) / (
            1 + power
        )
        found |= {f"{sex}_alone": alone, f"{sex}_flow": (power / wage) ** power * alone ** (1 + power)}
    his, hers = tastes["man_elasticity"], tastes["wife_elasticity"] * np.exp(tastes["wife_elasticity_slope"] * values)
    spare = woman_wage * (tastes["woman_time"] - tastes["wife_least_housework"]) - tastes["woman_subsistence"]
    pooled = (found["man_alone"] * (1 + his) + spare - cost) / (1 + his + hers)
    return found | {
        "pooled": pooled,
        "scale": (his / man_wage) ** his * (hers / woman_wage) ** hers * pooled ** (1 + his + hers),
        "man_housework": tastes["man_least_housework"] + his * pooled / man_wage,
        "woman_housework": tastes["wife_least_housework"] + hers * pooled / woman_wage,
    }


def _solve(
    men: Array,
    women: Array,
    affinity: Array,
    rates: dict[str, float],
    man_flow: Array | float,
    woman_flow: Array | float,
    scale: Array | float,
) -> dict[str, Array]:
    meeting, shock, discount, weight, sd = rates.values()
    single_men, single_women, man, woman, option = men, women, man_flow + 0 * men, woman_flow + 0 * women, 0.0
    for _ in range(600):
        x = (affinity - (man + woman) / scale + shock / (discount + shock) * option) / sd
        accept = special.ndtr(x)
        option = sd * (x * accept + np.exp(-x * x / 2) / np.sqrt(2 * np.pi))
        odds = meeting / shock * accept / special.ndtr(-x)
        single_men = men / (1 + odds @ single_women.T)
        single_women = women / (1 + single_men.T @ odds)
        prospect = meeting / (discount + shock) * scale * option
        man = man + 0.2 * (man_flow + weight * prospect @ single_women.T - man)
        woman = woman + 0.2 * (woman_flow + (1 - weight) * single_men.T @ prospect - woman)
    stocks = {"single_men": single_men, "single_women": single_women, "couples": odds * single_men * single_women}
    return stocks | {"accept": accept, "man_value": man, "woman_value": woman}


def _draw(
    count: int,
    market: dict[str, Array],
    rates: dict[str, float],
    traits: list[dict[str, Array]],
    generator: np.random.Generator,
) -> tuple[pd.DataFrame, Array, Array]:
    """Households and their man's and woman's types. A single's other type is the next partner's."""
    divorce = rates["shock_rate"] * (1 - market["accept"])
    flow = divorce * market["couples"]
    leaving = flow.sum(axis=1, keepdims=True) / market["single_men"], flow.sum(axis=0) / market["single_women"], divorce
    hazard = np.array([np.broadcast_to(rate, flow.shape) for rate in leaving])
    # Couples are sampled at half the rate of singles, and weighted to make up for it.
    chance = flow / hazard * np.array([1, 1, 0.5])[:, None, None]
    kind, i, j = np.unravel_index(generator.choice(chance.size, count, p=chance.ravel() / chance.sum()), chance.shape)
    columns: dict[str, Any] = {
        "status": np.take(["single_man", "single_woman", "couple"], kind),
        "weight": 1.0 + (kind == 2),
    }
    for name, window in (("elapsed", RECALL), ("remaining", FOLLOW_UP)):
        length = generator.exponential(1 / hazard[kind, i, j])
        columns |= {name: np.minimum(length, window).round(2), f"{name}_censored": (length > window).astype(int)}
    wed = (kind < 2) & (columns["remaining_censored"] == 0)
    for name in traits[0]:
        man, woman = traits[0][name][i], traits[1][name][j]
        columns[f"man_{name}"], columns[f"woman_{name}"] = (
            np.where(kind != 1, man, np.nan),
            np.where(kind != 0, woman, np.nan),
        )
        columns[f"partner_{name}"] = np.where(wed, np.where(kind == 0, woman, man), np.nan)
    return pd.DataFrame(columns), i, j


def _truth(market: dict[str, Array], rates: dict[str, float]) -> dict[str, Any]:
    men, women, couples = (float(market[name].sum()) for name in ("single_men", "single_women", "couples"))
    return {
        **{name: value for name, value in rates.items() if name != "meeting"},
        "meeting_rate": {"man": rates["meeting"] * women, "woman": rates["meeting"] * men},
        "divorce_rate": rates["shock_rate"] * float((market["couples"] * (1 - market["accept"])).sum()) / couples,
        "single_men": men / (men + couples),
        "single_women": women / (women + couples),
    }
