"""The Gaussian-process model of all results so far."""
