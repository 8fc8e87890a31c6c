"""The written-out densities against their PyMC graphs."""

import numpy as np
import pytest

import bayesdecomp as bd
from bayesdecomp.equations import direct, graph
from bayesdecomp.inference.density import Density


@pytest.mark.parametrize("position", [0, -1], ids=["multinomial", "normal"])
def test_a_direct_density_is_its_graphs(position):
    model = bd.HouseholdModel(
        occupation=[bd.Choice("status ~ educ + female", base="none", where="age >= 15")],
        earnings={
            state: bd.Earnings("log(earnings) ~ educ + age", priors={"educ": bd.Prior(0.05, 0.1, df=3)})
            for state in ("wage", "self")
        },
        head="is_head",
        other_income="other",
    )
    system = model.prepare(bd.Survey(bd.datasets.synthetic_households(200, clustered=True), "year", "weight", "hh"))
    equation, generator = system.equations[position], np.random.default_rng(0)
    assert graph.compiled_density(equation.family) is direct.log_posterior
    assert_is_its_graph(equation, generator)


def assert_is_its_graph(equation, generator):
    density = Density(equation)
    point = equation.prior.centre() + 0.05 * generator.standard_normal(equation.size)
    for rows in (equation.compressed, (equation.design, equation.response, equation.weight)):
        arguments = point, generator.standard_normal(len(equation.free)), *density._arguments(*rows)
        expected = graph.compiled_graph(equation.family)(*arguments)
        for ours, theirs in zip(density._function(*arguments), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


def test_the_direct_interval_density_is_its_graphs():
    people = bd.datasets.cps().assign(low=lambda all_: all_.wage // 3 * 3, high=lambda all_: all_.low + 3)
    people["wage"] = people.wage.clip(upper=9).mask((people.index % 3 == 0) & (people.wage < 9))
    model = bd.EarningsModel("log(wage) ~ educ + exper", top_code=9, brackets=("low", "high"))
    equation, generator = model.prepare(bd.Survey(people, "year")).equations[0], np.random.default_rng(0)
    assert graph.compiled_density(equation.family) is direct.interval_log_posterior
    assert_is_its_graph(equation, generator)
