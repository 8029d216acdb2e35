"""Variance reduction on a finite data set: CSAGA and VRSCPG."""
