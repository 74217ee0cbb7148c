"""Covariance functions, with a file for each family and each wrapper.

`field` joins a kernel to its points and noise, which is what the later stages work on.
"""
