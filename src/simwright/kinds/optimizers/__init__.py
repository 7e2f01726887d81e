"""A search whose steps an agent chooses, by calling the optimiser tools."""
