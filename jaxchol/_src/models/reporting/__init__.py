"""What the user reads: the summary, the notes and the scores."""
