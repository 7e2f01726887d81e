"""Ax's client at its default settings, with its own constraints on parameters and on outcomes.

It infers the noise, and its pick is the trial that its model holds to be best.
"""

import logging

import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.utils.common.logger import set_ax_logger_levels

from comparison.rules import COMMON_STREAMS, WIDEST_STEPPED
from simwright.core.variables import Integer


def ax(entry, streams=(None,)):
    set_ax_logger_levels(logging.ERROR)
    torch.manual_seed(entry.seed)
    problem, client = entry.problem, Client(random_seed=entry.seed)
    client.configure_experiment(
        [
            RangeParameterConfig(
                name, (v.low, v.high), "int" if isinstance(v, Integer) else "float"
            )
            for name, v in entry.box(WIDEST_STEPPED).items()
        ],
        [constraint.text for constraint in problem.space.constraints],
    )
    client.configure_optimization(
        problem.objective if problem.maximize else f"-{problem.objective}",
        [limit.text for limit in problem.limits],
    )
    for parameters, outputs in entry.history():
        known = {name: outputs[name] for name in problem.targets}
        client.complete_trial(client.attach_trial(parameters), known)
    while entry.left >= len(streams):
        ((index, parameters),) = client.get_next_trials(1).items()
        client.complete_trial(index, entry.evaluate(parameters, streams))
    parameters, predicted, *_ = client.get_best_parameterization()
    return entry.pick(parameters, problem.sign * predicted[problem.objective][0])


def ax_on_common_seeds(entry):
    """It is given no standard error, since on common seeds that would overstate the noise."""
    return ax(entry, COMMON_STREAMS)
