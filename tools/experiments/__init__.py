"""Statistics for prompt experiments: paired differences, and who is tried on what."""
