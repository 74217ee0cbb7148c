"""The library, as the stages of the method. Each folder imports only from those below it.

From the top: models, inference, factors, patterns, selection, geometry, kernels, backend, inputs.
"""
