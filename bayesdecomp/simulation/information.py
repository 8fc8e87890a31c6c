"""The draws that the parameters would have had, had the completed incomes been the recorded ones."""

import itertools
from collections.abc import Sequence

import numpy as np

from bayesdecomp.equations.equation import Equation
from bayesdecomp.inference.adjustment import curvature_root, information_of
from bayesdecomp.inference.density import Density
from bayesdecomp.inference.posterior import Posterior
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.simulation.completion import Occasion
from bayesdecomp.simulation.processes.paying import Paying
from bayesdecomp.simulation.world import Experiment, Scene, World


class CompleteData:
    """Holds one central completion fixed. How much narrower results then are is what the completed rows cost.

    Each equation's parameters take one Newton step on the completed data, under the draw's weights. So they stay close
    to the draw's own, and a few hundred draws are enough to compare the two.
    """

    def __init__(self, posterior: Posterior, experiment: Experiment, occasion: Occasion) -> None:
        self.occasion, self.mean, system = occasion, occasion.draw, posterior.system
        self.by_weights: list[tuple[slice, int, Array]] = []
        self.shrunk: list[tuple[slice, Array]] = []
        world, periods = Scene(experiment.as_recorded()).world(frozenset()), dict.fromkeys(experiment.periods)
        for process in experiment.processes:
            if not isinstance(process, Paying) or (completion := process.completion) is None:
                continue
            records = completion.records
            if not (records.bounded | records.silent).any():
                continue
            block = completion.refit and completion.refit(_outcomes(process, world, occasion))
            for (side, period), segment in itertools.product(enumerate(periods), range(len(process.block.segments))):
                own = process.block.equations[period][segment]
                if block is not None:
                    self._narrow(posterior, own, block.equations[period][segment], side)
                    continue
                # A PyMC graph is not fitted again. Each row is taken to say as much as any other.
                rows = process.block.rows[(process.block.segment == segment) & (process.block.period == period)]
                share = len(own.rows) / (records.earns & ~records.lost)[rows].sum()
                self.shrunk.append((system.slices[own], np.sqrt(share) * np.eye(own.size)))

    def _narrow(self, posterior: Posterior, own: Equation, whole: Equation, side: int) -> None:
        place = posterior.system.slices[own]
        known = information_of(whole, posterior.raw[..., place], posterior.system.sample)
        covariance = known.root @ known.root.T
        if posterior.uncertainty == "design":
            self.by_weights.append((place, side, known.scores @ covariance))
            return
        root = curvature_root(density := Density(own), posterior.raw[..., place], density.rough_root())
        narrow, wide = map(np.linalg.cholesky, (covariance, root @ root.T))
        self.shrunk.append((place, narrow @ np.linalg.inv(wide)))

    def parameters(self, draw: Array, multipliers: Sequence[Array]) -> Array:
        draw = draw.copy()
        for place, side, influence in self.by_weights:
            draw[place] = self.mean[place] + (multipliers[side] - 1) @ influence
        for place, matrix in self.shrunk:
            draw[place] = self.mean[place] + matrix @ (draw[place] - self.mean[place])
        return draw


def _outcomes(process: Paying, world: World, occasion: Occasion) -> Array:
    """By sample row, in the data's own money. Periods outside the experiment keep their reference completion."""
    completion, system = process.completion, world.scene.experiment.system
    assert completion is not None
    outcome = completion.reference.copy()
    np.log(outcome, out=outcome, where=completion.records.earns & process.in_logs)
    for people in (process.earners(world.of_side(side)) for side in (0, 1)):
        assert people.completer is not None
        outcome[people.completer.rows] = people.completer.in_own_money(people.complete(system, occasion, 0.0).outcome)
    return outcome
