"""Twelve systems with their owners' descriptions, for measuring what a description is worth."""
