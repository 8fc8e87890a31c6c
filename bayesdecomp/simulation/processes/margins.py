"""Multinomial choice errors written out, so that they can be tied to a selection error.

exp(-utility) is an exponential time in each state, and the first to arrive is chosen. Split the states in two sides. A
person's *depth* is the rank of the gap in utility between the best of each side, among people with the same odds who
chose the same side: near zero for those whom the least change would move. If `first` is the winner's time and `gap`
the further time to the other side's first arrival, both at unit rate, the depth is gap / (gap + first). That ratio is
uniform, and independent of their sum and of all later arrivals. So it can be set without disturbing anything else.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import exponentials

# Rounding must not move anyone whose odds have not changed.
LEAST_DEPTH = 1e-9


@dataclass(frozen=True, eq=False)
class Race:
    """Each person's errors, given their `state`. `shares` and `delays` are (states, people)."""

    state: Array
    shares: Array
    first: Array
    delays: Array  # after the first arrival

    @classmethod
    def drawn(cls, key: int, state: Array, odds: Array) -> "Race":
        waits, people = exponentials(key, odds.size).reshape(odds.shape), np.arange(len(state))
        first, shares = waits[state, people], odds / odds.sum(axis=0)
        waits[state, people] = 0
        return cls(state, shares, first, waits / shares)

    def _other_side(self, inside: tuple[bool, ...]) -> tuple[Array, Array, Array]:
        """Which states are on it, the delay to its first arrival, and its probability."""
        sides = np.array(inside)
        other = sides[:, None] != sides[self.state]
        return other, np.where(other, self.delays, np.inf).min(axis=0), (self.shares * other).sum(axis=0)

    def depths(self, inside: tuple[bool, ...]) -> Array:
        _, delay, rate = self._other_side(inside)
        return (delay * rate / (delay * rate + self.first)).clip(LEAST_DEPTH, 1 - LEAST_DEPTH)

    def given(self, inside: tuple[bool, ...], depths: Array) -> "Race":
        """The race in which people have these depths. Those with NaN keep theirs."""
        other, delay, rate = self._other_side(inside)
        known, total = ~np.isnan(depths), delay * rate + self.first
        gap = depths.clip(LEAST_DEPTH, 1 - LEAST_DEPTH) * total
        delays = np.where(other & known, self.delays - delay + gap / rate, self.delays)
        return replace(self, first=np.where(known, total - gap, self.first), delays=delays)

    def errors(self) -> Array:
        """exp(-Gumbel error) in each state."""
        return (self.first + self.delays) * self.shares
