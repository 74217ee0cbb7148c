"""All that knows how XLA is driven: compiling, fusing, padding and devices.

An algorithm states the work for one column, and `mapping` decides how that is run.
"""
