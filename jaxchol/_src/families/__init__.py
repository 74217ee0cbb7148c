"""Distributions of an observation given the latent field, and their integrals over it."""
