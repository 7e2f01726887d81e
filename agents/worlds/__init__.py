"""The built-in worlds, stated through the same interface as a user's own."""
