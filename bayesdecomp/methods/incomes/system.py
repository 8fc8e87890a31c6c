"""An income model's equations, with all that its simulation needs."""

from collections.abc import Callable, Mapping

import numpy as np

from bayesdecomp.equations.block import Cells
from bayesdecomp.inference.posterior import System
from bayesdecomp.inference.tail_posterior import Tail
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.simulation.completion import HouseholdTop
from bayesdecomp.simulation.probes import Occupations
from bayesdecomp.simulation.processes.paying import Paying
from bayesdecomp.simulation.taxes.disposable import Taxing
from bayesdecomp.simulation.welfare import Welfare
from bayesdecomp.simulation.world import Process


class IncomeSystem(System):
    """Equations, with the processes that simulate them in order."""

    processes: list[Process]
    earners: Welfare
    welfare: Welfare
    occupations: Occupations | None
    means: Array  # nominal, by period
    has_price_index: bool
    price_index: Array  # what each period's money has been divided by
    unit: str  # what that leaves it in
    money: set[str]  # the sample's columns that have been divided
    segment_columns: set[str]
    taxing: Taxing  # among the processes if the model has taxes; a reform needs it even if not
    tops: Mapping[int, HouseholdTop] = {}

    @property
    def has_taxes(self) -> bool:
        return self.taxing in self.processes

    @property
    def is_completed(self) -> bool:
        return bool(self.tops or self.welfare.completions)

    @property
    def tails(self) -> list[tuple[str, Tail]]:
        """Every Pareto tail, with the name of its equation or of the incomes that it is of."""
        own = ((p.block.name, p.completion.tails.values()) for p in self.welfare.earnings if p.completion)
        return [(name, tail) for name, tails in own for tail in tails] + [
            (t.tail.name, t.tail) for t in self.tops.values()
        ]

    def amount_of(self, block: Cells) -> Callable[[Array], Array] | None:
        for process in self.processes:
            if isinstance(process, Paying) and process.block is block:
                return np.exp if process.in_logs else np.asarray
        return None
