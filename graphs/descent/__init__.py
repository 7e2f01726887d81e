"""A run that follows gradients from a start design."""
