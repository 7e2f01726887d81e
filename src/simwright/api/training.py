"""Training a call policy from Python."""

from collections.abc import Callable, Mapping
from typing import Any

from simwright.api.paths import Location, as_path
from simwright.core.descent import POLICY_METHOD
from simwright.core.errors import InputError
from simwright.core.sampled import Sampled
from simwright.core.variables import Variable
from simwright.kinds.descent.training import (
    StudyFamily,
    TrainingOptions,
    TrainingResult,
    train_policy,
)
from simwright.runtime.progress import ProgressOption, show_progress
from simwright.runtime.spec import validated

# Training refuses the keys that only a run uses, unless they have a harmless value.
_RUN_ONLY_KEYS = (
    *("budget", "method", "planning", "metric_weights", "confirm", "batch", "history"),
    *("failure_value", "causes", "model", "prompts", "timeout", "deterministic"),
    *("time_limit", "min_gain", "mechanisms", "approximation", "recorded_replies"),
)
_HARMLESS_VALUES = [
    ("method", POLICY_METHOD),
    ("planning", "off"),
    ("prompts", False),
    ("deterministic", False),
]


def train(
    problem: Sampled | Callable[[int], Sampled] | Location,
    variables: Mapping[str, Variable] | None = None,
    *,
    out: Location,
    progress: ProgressOption = None,
    **keys: Any,
) -> TrainingResult:
    """Train a policy for when to simulate, for use with `method="lgso-policy"`.

    Training is saved after each iteration, so the same call again continues it.

    Args:
        problem: A `Sampled` simulator, a function that makes one for each whole number, or the path
            of a study file.
        variables: Each variable by name, unless a study file gives them.
        out: The file to write the policy to.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        **keys: The options of `simwright train`, such as `iterations`, and the keys of a study.
            Keys that only a run uses, such as `budget`, are refused. No processes are started
            unless `workers` is given.

    Returns:
        The policy's path, its results on held-out episodes, and what training spent.

    Raises:
        InputError: If the input is invalid, or differs from that of the saved training.
    """
    for key in _RUN_ONLY_KEYS:
        if keys.get(key) is not None and (key, keys[key]) not in _HARMLESS_VALUES:
            raise InputError(
                f"{key} is for a run, and has no effect on training. Leave it out. What training "
                "spends is set by iterations, episodes and calls."
            )
    option_keys = {key: keys.pop(key) for key in TrainingOptions.model_fields if key in keys}
    options = validated(TrainingOptions, {"workers": 1} | option_keys)
    source = problem if callable(problem) else as_path(problem, "problem").absolute()
    family = StudyFamily(source, {"variables": variables, **keys})
    with show_progress(progress) as display:
        return train_policy(family, as_path(out, "out").absolute(), options, display)
