"""Formulas, in which a person or a model says how a system works.

Their language is in `core/expressions`. Read `proposal.py` (formulas and priors as they are
written), `mechanisms.py` (a checked proposal, ready to fit) and `building.py` (the checks),
which uses `shape_check.py`.
"""
