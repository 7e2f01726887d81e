"""Personas as people write them, in TOML files and tables, and the cast that they make."""
