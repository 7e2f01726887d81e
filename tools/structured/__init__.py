"""The default search: a local model with main effects, a skeleton's parts and the seeds' effect."""
