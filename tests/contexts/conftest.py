"""A small problem whose best design in any context is known: the level nearest to the demand."""

import random

import pytest

import simwright as sw


def simulate(design, seed):
    return {"cost": 4 * (design["level"] - design["demand"]) ** 2 + random.Random(seed).gauss(0, 1)}


@pytest.fixture(name="simulate", scope="session")
def _simulate():
    return simulate


@pytest.fixture(scope="session")
def levels():
    return [{"level": level} for level in range(4)]


@pytest.fixture(scope="session")
def policy(levels):
    contexts = {"demand": sw.Real(0, 3)}
    return sw.learn_policy(simulate, levels, contexts, minimize="cost", budget=400)
