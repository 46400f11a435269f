"""Observations, the readers of users' files, and bundled data sets."""
