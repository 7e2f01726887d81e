"""Replicas: cheap learned models of the simulator that follow its causal skeleton (SOCRATES).

From the top down:

1. `fit.py`: from past results to an ensemble, and a test of whether it is useful.
2. `ensemble.py`: the fitted ensemble, with its lack of fit. `noise.py` has its noise.
3. `learner.py`: one replica from one skeleton (Algorithm 1).
4. `trainer.py`: the optimisation of weights, by Levenberg-Marquardt and EM.
5. `data.py`, `nodes.py` and `mechanisms.py`: the training rows, and what a replica is made of.

Journals store an ensemble as JSON, so the field names of its dataclasses must not change.
"""
