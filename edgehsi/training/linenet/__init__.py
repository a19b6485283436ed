"""Fitting linenet, and the novelty model of the other networks, from single pixels."""
