"""Patches that make a fast simulator's search rehearse, for fixtures of any scope."""

from dataclasses import replace


def count_as_slow(patch):
    patch.setattr("simwright.graphs.search.rehearsal_steps.asked_to_rehearse", lambda _: True)


def rehearse_briefly(patch):
    from simwright.graphs.search.effort import EFFORTS

    count_as_slow(patch)
    patch.setitem(EFFORTS, "quick", replace(EFFORTS["quick"], steps=2, ensembles=3))
