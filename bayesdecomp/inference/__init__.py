"""Sampling, design adjustment and convergence checks."""
