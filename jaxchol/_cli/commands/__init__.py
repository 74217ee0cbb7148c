"""A module for each command, whose `run` takes the parsed options, and what they share."""
