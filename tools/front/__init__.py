"""Several objectives: the search for their Pareto front, and its confirmation.

Read it in this order:

1. `pareto.py`: dominance and hypervolume, and the choice of a few points from many.
2. `model.py`: a Gaussian process for each objective, and the front that they predict.
3. `search.py`: which designs to simulate next, in a space of variables.
4. `allocation.py`: which to simulate next, from a list of alternatives.
5. `candidates.py`: the front as the results so far show it, and the short list to confirm.
6. `confirmation.py`: the short list's simultaneous intervals, and the steps between its points.

A *loss* is an objective that is signed so that lower is better. In array shapes, k counts the
objectives and d a point's coordinates.
"""
