"""Maximum likelihood, for any family and any solver."""
