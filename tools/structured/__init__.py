"""The default search, `structured`: trust-region Bayesian optimisation on common random numbers.

Read it from the top down:

1. `tools/search/structured.py`: ask and tell, the initial design, and which designs share seeds.
2. `acquisition.py`: which designs to simulate next, and which to recommend.
3. `regions.py`: where to look, in the trust region or at exploration points far from it.
4. `posterior.py`: the observations, and the models of the loss, the constraints and failure.
5. `composite.py`: the objective as a sum of outputs that are modelled separately.
6. `process.py`: one output's Gaussian process, with seed effects and heteroscedastic noise.
7. `effects.py`: that process's spline features for each variable's main effect.
8. `pairs.py`: its features for the pairs of items in a permutation or a subset.
9. `branches.py`: its features for the branches of a conditional space.
10. `cvar.py`: what changes when the objective is a CVaR.

In array shapes, d counts a point's coordinates, n the training rows and m the points asked about.
"""
