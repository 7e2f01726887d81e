"""Experiment files, their cases, and what an experiment keeps in its journal."""
