"""The microsimulation, and the paths through its counterfactual worlds."""
