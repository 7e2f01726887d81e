"""The conversation that drives studies: its journal, its graph and its commands."""
