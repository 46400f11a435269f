"""Fitting, prediction and stored results."""
