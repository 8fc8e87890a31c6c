"""Likelihood families, their priors, and their PyMC graphs."""
