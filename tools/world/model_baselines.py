"""Wang and Zhang's baselines in which a language model proposes the designs.

The solver sees only designs and their values, with or without chain of thought. The designer plays
the policymaker: it is told about the world and sees what the agents did, but not how the search is
posed.
"""

import re
from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, create_model

from simwright.core.contract import Json, Recommendation, Request, Result
from simwright.core.rounds import WorldTask
from simwright.core.scene import State, Values
from simwright.core.seeds import generator
from simwright.core.space import Space
from simwright.core.variables import Choice, Design, Integer, Real, Shares
from simwright.prompts.formatting import shortened
from simwright.tools.world.settings import DesignerSettings

_UNUSABLE_REPLY = "the model's replies could not be used, so a random design was tried"
# The solver remembers the means of this many of its best designs, which bounds its memory.
_MAX_DESIGNS = 200
# These keep the designer's prompt from growing with the number of agents or with their texts.
_MAX_AGENTS_LISTED, _MAX_CHARS, _MAX_OPTIONS_LISTED = 6, 120, 3


class ModelSolver:
    """An ordinary search method, for `FreshRunOptimizer`. Each value but the first takes a call.

    A design that is proposed again is ranked by the mean of its values, not by its luckiest.
    """

    def __init__(self, task: WorldTask, memory: int, seed: int, *, reasoning: bool) -> None:
        self._task = task
        self._proposer = DesignProposer(task, "design_solver", seed, reasoning=reasoning)
        self._records: deque[Json] = deque(maxlen=memory)
        # Each design's mean loss, number of values and the design itself, by its repr.
        self._means: dict[str, tuple[float, int, Design]] = {}
        self.fallbacks = self._proposer.fallbacks

    def ask(self, limit: int) -> Sequence[Request]:
        """Return the start design at first, and then the model's next proposal."""
        if not self._records:
            return [Request(self._task.start)]
        return [Request(self._proposer.propose({"records": list(self._records)}))]

    def tell(self, results: Sequence[Result]) -> None:
        """Add the values to the records that the model will see."""
        problem = self._task.problem
        for result in results:
            value = result.values[problem.objective] if result.ok else None
            if value is not None:
                self._update_mean(result.request.design, problem.sign * value)
            design = _rounded(problem.space.flatten(result.request.design))
            self._records.append(_rounded({"design": design, "value": value}))

    def recommend(self) -> Recommendation:
        """Return the design with the best mean, or the start until one has worked."""
        if not self._means:
            return Recommendation(self._task.start)
        mean, _, design = min(self._means.values(), key=lambda entry: entry[0])
        return Recommendation(design, self._task.problem.sign * mean)

    def _update_mean(self, design: Design, loss: float) -> None:
        mean, count, _ = self._means.get(repr(design), (0.0, 0, design))
        self._means[repr(design)] = mean + (loss - mean) / (count + 1), count + 1, design
        if len(self._means) > _MAX_DESIGNS:
            del self._means[max(self._means, key=lambda key: self._means[key][0])]


class ModelDesigner:
    """Changes the design after every round of one trajectory, with one model call each time."""

    def __init__(self, task: WorldTask, settings: DesignerSettings, seed: int) -> None:
        self._task = task
        self._proposer = DesignProposer(task, "design_designer", seed, reasoning=True)
        self._records: deque[Json] = deque(maxlen=settings.memory)
        self._rounds_played, self._latest = 0, task.start
        self._pending: Request | None = None
        self.state: State | None = None
        self.fallbacks = self._proposer.fallbacks

    def ask(self, limit: int) -> Sequence[Request]:
        """Return one round under the model's next design."""
        if limit < 1:
            return []
        if self._pending is None:
            problem = self._task.problem
            values = {
                "description": problem.description,
                "objective": problem.objective,
                "meaning": problem.outputs.get(problem.objective, ""),
                "records": list(self._records),
            }
            design = self._proposer.propose(values) if self._records else self._task.start
            self._pending = Request(design, start=self.state, context={"branch": "main"})
        return [self._pending]

    def tell(self, results: Sequence[Result]) -> None:
        """Add the round to the records that the model will see."""
        problem = self._task.problem
        for result in results:
            self._rounds_played, self._pending = self._rounds_played + 1, None
            design = _rounded(problem.space.flatten(result.request.design))
            record = {"round": self._rounds_played, "design": design, "value": None, "actions": {}}
            if result.ok:
                self._latest = result.request.design
                self.state = None if self._task.one_shot else result.end
                record["value"] = result.values[problem.objective]
                record["actions"] = summarise_actions(result.end.actions)
            self._records.append(_rounded(record))

    def recommend(self) -> Recommendation:
        """Return the latest design whose round worked."""
        return Recommendation(self._latest)


def summarise_actions(actions: Mapping[str, Values]) -> Json:
    """Return each agent's action. For a role with many agents, return statistics instead."""
    roles: dict[str, list[str]] = defaultdict(list)
    for name in filter(actions.get, actions):
        roles[re.sub(r"_\d+$", "", name)].append(name)
    summary: Json = {}
    for role, names in roles.items():
        short = {name: _abbreviated(actions[name]) for name in names}
        if len(names) <= _MAX_AGENTS_LISTED:
            summary |= short
            continue
        parts = dict.fromkeys(part for action in short.values() for part in action)
        summary[f"{role} ({len(names)} agents)"] = {
            part: _statistics([action[part] for action in short.values() if part in action])
            for part in parts
        }
    return summary


def _abbreviated(action: Values) -> Json:
    short = {k: shortened(v, _MAX_CHARS) if isinstance(v, str) else v for k, v in action.items()}
    return _rounded(short)


def _statistics(values: Sequence[float | str]) -> Json:
    numbers = [v for v in values if not isinstance(v, str | bool)]
    if len(numbers) == len(values):
        return _rounded({"mean": fmean(numbers), "lowest": min(numbers), "highest": max(numbers)})
    return {str(value): count for value, count in Counter(values).most_common(_MAX_OPTIONS_LISTED)}


def _rounded(values: Json) -> Json:
    """Round the floats to six significant digits, which is enough for a prompt."""
    return {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in values.items()}


class DesignProposer:
    """Asks the model for a design, and turns any reply into an allowed design.

    With `reasoning`, the reply gives the model's reasoning before its design.
    """

    def __init__(self, task: WorldTask, template: str, seed: int, *, reasoning: bool) -> None:
        assert task.ask_model, "the method's check refuses a task with no model"
        self._ask, self._template, self._seed = task.ask_model, template, seed
        self._problem, self._space = task.problem, task.problem.space
        self._schema = _reply_schema(self._space, reasoning)
        self._reasoning, self._calls = reasoning, 0
        self.fallbacks: Counter[str] = Counter()

    def propose(self, values: Json) -> Design:
        """Make one call, whose prompt gets `values` and a description of the space."""
        space = self._space
        description = {
            "variables": _describe_variables(space),
            "constraints": list(dict.fromkeys(c.text for c in space.constraints)),
            "maximize": self._problem.maximize,
            "reasoning": self._reasoning,
        }
        key = f"{self._template}/{self._calls}"
        reply = self._ask(self._template, description | values, self._schema, key)
        self._calls += 1
        if reply is None:
            self.fallbacks[_UNUSABLE_REPLY] += 1
            return space.decode(space.sample(generator(self._seed, key), 1)[0])
        return _allowed_design(space, reply.design.model_dump(by_alias=True))


def _reply_schema(space: Space, reasoning: bool) -> type[BaseModel]:
    """Build the reply's model. It has no bounds, since a value out of range is clipped later."""
    fields: dict[str, Any] = {}
    for index, column in enumerate(space.columns):
        variable = space.variables.get(column)
        annotation = Literal[tuple(variable.values)] if isinstance(variable, Choice) else float
        # A column's name need not be a valid field name, so it is an alias.
        fields[f"column_{index}"] = (annotation, Field(alias=column))
    config = ConfigDict(allow_inf_nan=False, populate_by_name=True)
    design = create_model("Design", __config__=config, **fields)
    parts: dict[str, Any] = {"reasoning": (str, ...)} if reasoning else {}
    return create_model("Proposal", **parts, design=(design, ...))


def _describe_variables(space: Space) -> list[Json]:
    descriptions = []
    for name, variable in space.variables.items():
        domain: Json
        if isinstance(variable, Choice):
            domain = {"kind": "choice", "options": list(variable.values)}
        elif isinstance(variable, Shares):
            domain = {"kind": "shares", "parts": [f"{name}.{part}" for part in variable.parts]}
        else:
            assert isinstance(variable, Real | Integer), "a world has no other type"
            kind = "integer" if isinstance(variable, Integer) else "real"
            domain = {"kind": kind, "low": variable.low, "high": variable.high}
        descriptions.append({"name": name, "description": variable.description, **domain})
    return descriptions


def _allowed_design(space: Space, flat: Json) -> Design:
    """Clip, round and normalise the proposed columns, and repair any broken constraint."""
    design: Design = {}
    for name, variable in space.variables.items():
        if isinstance(variable, Choice):
            design[name] = flat[name]
        elif isinstance(variable, Shares):
            parts = np.clip([flat[f"{name}.{part}"] for part in variable.parts], 1e-300, 1e300)
            design[name] = dict(zip(variable.parts, (parts / parts.sum()).tolist(), strict=True))
        else:
            assert isinstance(variable, Real | Integer), "a world has no other type"
            value = min(max(flat[name], variable.low), variable.high)
            design[name] = round(value) if isinstance(variable, Integer) else float(value)
    return design if space.allows([design])[0] else space.nearest(design)
