"""Derived columns in a simulation, against the plain interpreter."""

import numpy as np
import pytest

import bayesdecomp as bd
from bayesdecomp.formulas.expressions import Expression
from bayesdecomp.simulation.world import Experiment, Scene

OF_TOTALS = {
    "total(status == 'wage')": True,
    "total((status != 'none') * age) / maximum(total(status != 'none'), 1)": True,
    "log1p(total(where(status == 'self', log(age + 1), 0))) + total(1)": True,
    "total(status == 'wage') - (status == 'wage')": False,
    "total((status == 'wage') * head(age))": False,
    "total(total(status == 'wage'))": False,
    "others(status == 'wage')": False,
}


@pytest.mark.parametrize(("text", "is_tabulated"), OF_TOTALS.items())
def test_a_households_totals_are_the_same_tabulated_or_not(text, is_tabulated):
    model = bd.HouseholdModel(
        occupation=[bd.Choice("status ~ educ", base="none", where="age >= 15")],
        earnings={"wage": bd.Earnings("log(earnings) ~ educ + summed"), "self": bd.Earnings("log(earnings) ~ educ")},
        derived={"summed": text},
        head="is_head",
    )
    system = model.prepare(bd.Survey(bd.datasets.synthetic_households(300), "year", "weight", "hh"))
    expression = Expression(text)
    assert expression.is_of_totals == is_tabulated
    for population in Scene(Experiment(system, system.processes, (0, 1))).populations:
        for seed in range(2):
            moved = {"status": np.random.default_rng(seed).permutation(population.observed("status"))}
            columns = population.read(expression.columns, moved)
            expected = expression.evaluate(columns, len(population), population.households)
            np.testing.assert_allclose(population.derive("summed", moved), expected, rtol=1e-14)
