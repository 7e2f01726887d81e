"""Numerical methods, by family, and the typed tools that reach them."""
