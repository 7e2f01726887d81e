"""Simwright."""
