"""Replicas: cheap, learned stand-ins for the simulator that follow its causal skeleton."""
