"""The language in which formulas, constraints and conditions are written.

Read `parser.py` (text to a tree), `operations.py` (all that a tree may do) and `trees.py` (names,
indices and evaluation). They know nothing of studies.
"""
