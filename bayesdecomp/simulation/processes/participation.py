"""Earnings whose errors are correlated with participation, or with hours.

Each person keeps two independent errors: the one that decides whether they work, and the rest of the wage's.
Where occupations decide who works, the first has the same rank as their margin of choice (after Lee, 1983).
"""

import numpy as np
from scipy import special

from bayesdecomp.equations.block import Block
from bayesdecomp.equations.families import selection
from bayesdecomp.errors import SpecificationError
from bayesdecomp.measures.distribution import Distribution
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Moved, Population
from bayesdecomp.simulation.predictor import Parameters, Predictor
from bayesdecomp.simulation.processes.choices import Chooser, Revealing
from bayesdecomp.simulation.processes.earnings import Earning, Residuals
from bayesdecomp.simulation.processes.paying import Earners, Receipts
from bayesdecomp.simulation.world import World


class SelectedEarning(Earning, Revealing):
    """Heckman's model. The factor "selection" switches the correlation and, unless occupations decide
    who works, the participation coefficients. `participation` names the column to write, if any.
    """

    work_factor = correlation_factor = "selection"

    further_factors: tuple[str, ...] = ("selection",)

    def __init__(
        self,
        block: Block,
        price_factor: str,
        earns: Array,
        amount: Array,
        *,
        in_logs: bool,
        price_index: Array,
        column: str | None = None,
        decided_by: tuple[str, Array | None] | None = None,
        participation: str | None = None,
    ) -> None:
        super().__init__(
            block,
            price_factor,
            earns,
            amount,
            in_logs=in_logs,
            price_index=price_index,
            column=column,
            decided_by=decided_by,
        )
        self.participation = participation
        self.writes = {**self.writes, **({participation: None} if participation else {})}

    def earners(self, world: World) -> "Participants":
        return world.apply(Participants, self, world.population)

    def _drawn_errors(self, world: World) -> Node:
        """Both errors of each person, given whether they work and what they earn."""
        people, own = self.earners(world), self.parameters(world, world.side())
        index = world.apply(people.index, own)
        return world.random(people.errors, self.block.name, own, index, self.observed_residuals(world))

    def depths(self, world: World) -> Node:
        people = self.earners(world)
        index = world.apply(people.index, self.parameters(world, world.side()))
        return world.random(people.depths, f"margin of {self.block.name}", index, self._drawn_errors(world))

    def _errors(self, world: World) -> Node:
        """The same, with non-workers' in line with their choice errors and with the entrants' rule."""
        people, own, errors = self.earners(world), self.parameters(world, world.side()), self._drawn_errors(world)
        if self.decided_by is not None:
            depths = world.apply(np.full, len(world.population), np.nan)
            for process in world.scene.processes:
                if isinstance(process.unsplit, Chooser):
                    depths = process.unsplit.depths(world, self, depths)
            errors = world.apply(people.at_depths, errors, world.apply(people.index, own), depths)
        if world.scene.entrants == "normal":
            return errors
        return world.random(people.as_observed, f"entrants to {self.block.name}", errors, own, self._tables(world))

    def _latent(self, world: World, factor: str) -> Node | None:
        """What is positive for those who work, under one factor's side; None if it is as observed."""
        people = self.earners(world)
        moved = world.moved(people.second.variables, "occupation")
        if moved is None and not world.switched(factor):
            return None
        return world.apply(people.latent, self.parameters(world, world.side(factor)), moved, self._errors(world))

    def active(self, world: World) -> Node:
        if self.decided_by is not None:
            return super().active(world)
        latent = self._latent(world, self.work_factor)
        return self.earners(world).observed if latent is None else world.apply(_positive, latent)

    def residuals(self, world: World, active: Node) -> Residuals:
        if world.scene.residuals == "rank":
            raise SpecificationError(
                f"residuals='rank' cannot be used with selection or hours ({self.block.name}): workers' residuals "
                "are a selected part of the distribution. Use residuals='scale'."
            )
        people, factors = self.earners(world), ("residuals", self.correlation_factor)
        if active is people.observed and not world.switched(self.correlation_factor):
            return super().residuals(world, active)
        spread, correlation = (self.parameters(world, world.side(factor)) for factor in factors)
        return Residuals(world.apply(people.correlated, self._errors(world), active, spread, correlation))

    def participation_values(self, world: World, active: Node) -> Node:
        return 1.0

    def write(self, world: World, column: str, previous: Node | None) -> Node | None:
        if column != self.participation:
            return super().write(world, column, previous)
        people, active = self.earners(world), self.active(world)
        values = self.participation_values(world, active)
        if active is people.observed and (values is people.hours or isinstance(values, float)):
            return None
        return world.apply(people.column, column, previous, active, values)


class HourlyEarning(SelectedEarning):
    """Wage times hours. "employment" switches who has positive hours; "hours" how many they are."""

    work_factor, correlation_factor = "employment", "residuals"
    further_factors = ("employment", "hours")

    def participation_values(self, world: World, active: Node) -> Node:
        people = self.earners(world)
        wanted, working = self._latent(world, "hours"), self._latent(world, self.work_factor)
        return (
            people.hours if wanted is None and working is None else world.apply(people.worked, wanted, working, active)
        )

    def receipts(self, world: World) -> Receipts:
        wages, world = super().receipts(world), world.before(self)
        hours = self.participation_values(world, self.active(world))
        return Receipts(wages.rows, world.apply(np.multiply, wages.amounts, hours))


class Participants(Earners):
    def __init__(self, process: Earning, population: Population) -> None:
        super().__init__(process, population)
        self.second, self.spread = Predictor(process.block, 1, population), process.spread
        self.has_hours = isinstance(process.block.family, selection.HoursFamily)
        self.all_hours = process.block.response[1, self.predictor.at]
        self.hours = self.all_hours[self.observed]

    def _latent_scale(self, parameters: Parameters) -> Array | float:
        return np.exp(parameters.scalars[:, 2])[self.segment] if self.has_hours else 1.0

    def index(self, own: Parameters) -> Array:
        return self.second.index(own)[0]

    def errors(self, generator: np.random.Generator, own: Parameters, index: Array, residuals: Array) -> Array:
        scale, error = self._latent_scale(own), np.zeros(len(index))
        error[self.observed] = residuals / self.spread(own)[self.segment[self.observed]]
        known = (self.all_hours - index) / scale if self.has_hours else None
        correlation = own.scalars[self.segment, 1]
        return selection.conditional_errors(generator, index / scale, error, self.earns, correlation, known)

    def depths(self, generator: np.random.Generator, index: Array, errors: Array) -> Array:
        """How far each worker is from leaving, as a rank; NaN in the population's other rows.

        The ranks are made uniform in each segment, as they are if the model holds, so that residuals of
        another shape change who leaves but not how many.
        """
        rows, depths = self.predictor.rows[self.observed], np.full(len(self.population), np.nan)
        depth = special.log_ndtr(index[self.observed]) - special.log_ndtr(-errors[0, self.observed])
        for inside in self.segments:
            table = Distribution(depth[inside], self.population.weight[rows[inside]])
            depths[rows[inside]] = table.ranks + (generator.random(len(inside)) - 0.5) * table.weights / table.total
        return depths

    def at_depths(self, errors: Array, index: Array, depths: Array) -> Array:
        """Non-workers who choose an occupation get the participation error that lies as far from entering."""
        depths, errors = depths[self.predictor.rows], errors.copy()
        outside = np.flatnonzero(~self.earns & ~np.isnan(depths))
        errors[0, outside] = selection.normal_below(-index[outside], depths[outside])
        return errors

    def as_observed(
        self, generator: np.random.Generator, errors: Array, own: Parameters, tables: list[Distribution]
    ) -> Array:
        """Errors under which non-workers have observed residuals.

        Each takes the residual at the rank that their normal error would have among workers with normal errors.
        That keeps the dependence on selection, and changes nothing in the limit if the errors are normal.
        """
        errors, spread = errors.copy(), self.spread(own)
        for segment, (inside, table) in enumerate(zip(self.segments, tables, strict=True)):
            outside, correlation = np.flatnonzero(~self.earns & (self.segment == segment)), own.scalars[segment, 1]
            workers, latent = errors[0, self.observed[inside]], errors[0, outside]
            normal = selection.wage_error(workers, generator.standard_normal(len(inside)), correlation)
            values, weight, _ = Distribution(normal, table.weights.clip(0)).cumulative
            # No worker stands for those who are less inclined to work than any: there the model's slope goes on.
            within = np.maximum(latent, workers.min())
            place = values.searchsorted(selection.wage_error(within, errors[1, outside], correlation))
            ranks = weight[place.clip(max=len(values) - 1)] / weight[-1]
            residuals = table.quantile(ranks) / spread[segment]
            errors[1, outside] = (residuals - np.tanh(correlation) * within) * np.cosh(correlation)
        return errors

    def latent(self, parameters: Parameters, moved: Moved, errors: Array) -> Array:
        return self.second.index(parameters, moved)[0] + self._latent_scale(parameters) * errors[0]

    def correlated(self, errors: Array, active: Array, spread: Parameters, correlation: Parameters) -> Array:
        segment = self.segment[active]
        standard = selection.wage_error(errors[0, active], errors[1, active], correlation.scalars[segment, 1])
        return self.spread(spread)[segment] * standard

    def worked(self, wanted: Array | None, working: Array | None, active: Array) -> Array:
        """Hours on the hours side for those who would work under both sides, else on the employment side."""
        first, second = ((self.all_hours if hours is None else hours)[active] for hours in (wanted, working))
        return np.where(first > 0, first, second)


def _positive(latent: Array) -> Array:
    return np.flatnonzero(latent > 0)
