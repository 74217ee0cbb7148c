"""What users pass: arrays, tables and the paths to write to.

A public function checks its arguments once. The stages that it calls take them as they are.
Nothing here imports pandas or xarray, and `arrays`, `times`, `names` and `files` load no JAX.
"""
