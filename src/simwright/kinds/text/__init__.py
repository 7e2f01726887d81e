"""A search whose variables include text, for a function or a program."""
