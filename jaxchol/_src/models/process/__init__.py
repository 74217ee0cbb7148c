"""The process given the data and the parameters, and prediction from it."""
