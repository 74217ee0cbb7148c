"""Maximum likelihood, for any method."""
