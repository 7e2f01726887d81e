"""Shipped call policies. docs/policies.md gives the commands that made them."""
