"""Estimation, and the fitted `Model` with its summary, scores and file format."""
