"""Ranking and selection: rules that share replications among listed alternatives."""
