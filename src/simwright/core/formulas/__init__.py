"""The language of formulas, in which a person or a model says how a system works.

Read `parser.py` (text to a tree), `operations.py` (all that a tree may do), `expressions.py`
(names, indices and evaluation), `proposal.py` (formulas and priors as they are written),
`mechanisms.py` (a checked proposal, ready to fit) and `building.py` (the checks). The first three
know nothing of studies.
"""
