"""Monte Carlo tree search: a planner for decisions in sequence, and so no optimiser."""
