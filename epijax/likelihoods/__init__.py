"""The observe family, which joins dynamics to data inside a NumPyro model."""
