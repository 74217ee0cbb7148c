"""Kernels that the library builds from a user's, and never shows."""
