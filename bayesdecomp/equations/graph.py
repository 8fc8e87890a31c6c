"""The template of an equation's PyMC model, which is compiled for sampling."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pytensor.tensor as pt

from bayesdecomp.equations import direct
from bayesdecomp.equations.equation import Equation
from bayesdecomp.equations.families.family import Family
from bayesdecomp.equations.families.interval import NormalIntervals
from bayesdecomp.equations.families.multinomial import MultinomialFamily
from bayesdecomp.equations.families.normal import NormalFamily
from bayesdecomp.equations.kernels import Product, fast_kernels
from bayesdecomp.equations.priors import log_prior
from bayesdecomp.runtime import compat
from bayesdecomp.runtime.arrays import Array

_DIRECT = {
    NormalFamily: direct.log_posterior,
    MultinomialFamily: direct.log_posterior,
    NormalIntervals: direct.interval_log_posterior,
}


def placement(equation: Equation) -> Array:
    """The 0/1 matrix that puts the free coefficients in their places in the full matrix, flattened."""
    return np.eye(equation.free.size)[:, equation.free.ravel()].copy()


def compiled_density(family: Family) -> Callable[..., tuple[Array, ...]]:
    """One function serves every equation of a family: data and all sizes are inputs.

    Returns the log posterior and its gradient, the rows' log-densities, and the weighted derivatives in
    each row's indices. `shift` is added to the indices, for second derivatives.
    """
    return _DIRECT.get(type(family)) or compiled_graph(family)


@cache
def compiled_graph(family: Family) -> Callable[..., tuple[Array, ...]]:
    pm = compat.pymc()
    design, response, places, standardizer = (pt.dmatrix(n) for n in ("design", "response", "places", "matrix"))
    weight, offset, df, shift = (pt.dvector(name) for name in ("weight", "offset", "df", "shift"))
    with pm.Model(model=None) as model, fast_kernels():
        parameters = pm.Flat("parameters", shape=(offset.shape[0],))
        value = model.rvs_to_values[parameters]
        count = places.shape[1]
        coefficients, scalars = (places * value[:count]).sum(axis=1).reshape((-1, design.shape[0])), value[count:]
        index = Product("product")(coefficients, design) + shift[:, None]
        pointwise = family.log_density(index, scalars, response)
        pm.Potential("likelihood", (weight * pointwise).sum())
        pm.Potential("prior", log_prior((standardizer * value).sum(axis=1) - offset, df))
    # A flat variable adds nothing, so the potentials are the model's whole log-density.
    total = model["likelihood"] + model["prior"]
    gradient, slopes = pt.grad(total, [value, index])
    inputs = [value, shift, design, response, weight, places, standardizer, offset, df]
    return compat.compile_with_numba(inputs, [total, gradient, pointwise, slopes])
