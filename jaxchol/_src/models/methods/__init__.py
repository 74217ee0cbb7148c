"""The ways to condition on the data, behind one interface."""
