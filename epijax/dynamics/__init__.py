"""Compartments, processes, ODE solves and stochastic steps."""
