"""Replicas with shape, which steer the default search as far as they predict well.

Read it from the top down:

1. `surrogate.py`: which replica, if any, each Gaussian process of the search uses.
2. `replicas.py`: a person's or a model's formulas, fitted to all recorded outputs.
3. `library.py`: the general shapes, fitted to one output and compared.
4. `shapes.py`: those shapes and their priors.
5. `fit.py`: the least-squares fit that both kinds of replica use.
"""
