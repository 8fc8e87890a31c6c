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
    density = Density(equation)
    assert density._function is direct.log_posterior
    point = equation.prior.centre() + 0.05 * generator.standard_normal(equation.size)
    for rows in (equation.compressed, (equation.design, equation.response, equation.weight)):
        arguments = point, generator.standard_normal(len(equation.free)), *density._arguments(*rows)
        expected = graph.compiled_graph(equation.family)(*arguments)
        for ours, theirs in zip(direct.log_posterior(*arguments), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)
