"""Greedy conditional selection among given candidates: for one target, several, or a supernode."""
