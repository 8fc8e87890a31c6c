"""A marriage market simulated agent by agent, in continuous time, as a check on the solver.

It imports nothing from bayesdecomp. Agents are told whom to accept and what a state pays; stocks, spells and
discounted utility are what then happens to them.
"""

import heapq
import math
import random
from dataclasses import dataclass

import numpy as np
import pandas as pd

SINGLE, MOTHER, MARRIED = range(3)


@dataclass
class Rules:
    """Quality is standard normal. Tables are indexed [man's type][woman's type]."""

    men: list  # how many of each type
    women: list
    meeting: float  # for each pair of singles
    shock: float
    bar: list  # a couple stays, and a mother marries, if quality is above this
    first_bar: list | None = None  # a childless woman's bar; without it there are no children
    leave_rate: float = 0.0


def simulate(rules, years, seed):
    """Every agent's episodes, in order. A new one starts at each change of state or of match quality."""
    generator = random.Random(seed)
    kind = [k for counts in (rules.men, rules.women) for k, count in enumerate(counts) for _ in range(count)]
    men = sum(rules.men)
    single_men, single_women, couples = list(range(men)), list(range(men, len(kind))), []
    episodes = [(agent, 0.0, SINGLE, 0, 0.0) for agent in range(len(kind))]
    children_until, leaving, now = [0.0] * len(kind), [], 0.0

    def take(items, place):
        items[place], items[-1] = items[-1], items[place]
        return items.pop()

    while True:
        meetings = rules.meeting * len(single_men) * len(single_women)
        rate = meetings + rules.shock * len(couples)
        now += generator.expovariate(rate)
        while leaving and leaving[0][0] < min(now, years):
            when, woman = heapq.heappop(leaving)
            if children_until[woman] == when:
                episodes.append((woman, when, SINGLE, 0, 0.0))
        if now > years:
            break
        quality = generator.gauss(0, 1)
        if generator.random() * rate < meetings:
            his, hers = int(generator.random() * len(single_men)), int(generator.random() * len(single_women))
            man, woman = single_men[his], single_women[hers]
            bar = rules.first_bar if rules.first_bar and children_until[woman] < now else rules.bar
            if quality <= bar[kind[man]][kind[woman]]:
                continue
            couples.append((take(single_men, his), take(single_women, hers)))
            children_until[woman] = math.inf
        else:
            place = int(generator.random() * len(couples))
            man, woman = couples[place]
            if quality <= rules.bar[kind[man]][kind[woman]]:
                take(couples, place)
                single_men.append(man)
                single_women.append(woman)
                episodes += [(man, now, SINGLE, 0, 0.0), (woman, now, MOTHER if rules.first_bar else SINGLE, 0, 0.0)]
                if rules.first_bar:
                    children_until[woman] = now + generator.expovariate(rules.leave_rate)
                    heapq.heappush(leaving, (children_until[woman], woman))
                continue
        episodes += [(man, now, MARRIED, kind[woman], quality), (woman, now, MARRIED, kind[man], quality)]

    table = pd.DataFrame(episodes, columns=["agent", "start", "state", "partner", "quality"])
    table = table.sort_values(["agent", "start"], ignore_index=True)
    own, female = np.take(kind, table["agent"]), table["agent"] >= men
    return table.assign(
        end=table.groupby("agent")["start"].shift(-1, fill_value=years),
        female=female,
        man=np.where(female, table["partner"], own),
        woman=np.where(female, own, table["partner"]),
    )


def mean_stock(episodes, rows, by, since):
    """The average number in some episodes, from a date to the end."""
    length = (episodes["end"] - episodes["start"].clip(since)).clip(0) / (episodes["end"].max() - since)
    return length[rows].groupby([episodes[name] for name in by]).sum().to_numpy()


def realised_values(episodes, flow, discount):
    """From the start of each episode: the discount rate times the discounted utility that followed."""
    kept = np.exp(-discount * (episodes["end"] - episodes["start"])).tolist()
    agent, flow, values, later = [*episodes["agent"], -1], list(flow), [], 0.0
    for row in reversed(range(len(kept))):
        later = flow[row] * (1 - kept[row]) + kept[row] * (later if agent[row + 1] == agent[row] else flow[row])
        values.append(later)
    return np.array(values[::-1])


def panel(episodes, date, recall, follow_up):
    """Tables of singles and couples interviewed at a date, with censored spells before and after."""
    married = episodes["state"] == MARRIED
    number = ((married != married.shift()) | (episodes["agent"] != episodes["agent"].shift())).cumsum()
    first = dict.fromkeys(["start", "state", "female", "man", "woman"], "first")
    spells = episodes.groupby(number).agg(first | {"end": "last"})
    spells["next"] = np.where(spells["female"], spells["man"].shift(-1), spells["woman"].shift(-1))
    now = spells[(spells["start"] <= date) & (spells["end"] > date)]
    elapsed, remaining = date - now["start"], now["end"] - date
    seen = pd.DataFrame(
        {
            "elapsed": elapsed.clip(upper=recall),
            "elapsed_censored": elapsed > recall,
            "remaining": remaining.clip(upper=follow_up),
            "remaining_censored": remaining > follow_up,
        }
    )
    singles = seen.assign(
        female=now["female"],
        rank=np.where(now["female"], now["woman"], now["man"]),
        # From the men only, so that each wedding's partners count once.
        partner_rank=now["next"].where(~seen["remaining_censored"] & ~now["female"]),
    )
    couples = seen.assign(man_rank=now["man"], woman_rank=now["woman"])
    return singles[now["state"] != MARRIED], couples[(now["state"] == MARRIED) & ~now["female"]]
