"""Simwright from Python: a module for each thing that users do."""
