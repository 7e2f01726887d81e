"""Estimates each agent's own outputs and actions by group, from the rounds of an answer.

A group's value is the mean for one of its members: the expected sum over its members in a round,
divided by their expected number. Where that number varies, as it does when people are drawn anew,
the mean of the rounds' means would be biased. So each round enters by its linearised part in the
ratio (Cochran, Sampling Techniques, chapter 6). Agents of one round affect one another, so the
round is the unit of every interval, and the estimators are those of the world's other outputs.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from simwright.core.answer import Estimate, GroupEstimate
from simwright.core.arrays import Flags, Floats
from simwright.core.contract import Json
from simwright.core.problem import Problem
from simwright.core.rounds import CAST, ROUND
from simwright.kinds.world.grouping import Grouping, Split
from simwright.kinds.world.outputs import RoundSample, long_run_change, single_round_change
from simwright.report.summary import setting
from simwright.runtime.journal import Journal
from simwright.runtime.output_changes import Change
from simwright.tools.confirmation.intervals import (
    CEILING,
    allow_for_unseen,
    estimate_mean,
    unseen_chance,
)
from simwright.tools.confirmation.long_runs import RoundOutputs

# Each estimate takes a fit, and a row of the result. Outputs are kept before actions.
MAX_ESTIMATES = 500
# A choice gives a share for each of its values, if it has at most this many.
MAX_SHARES = 6
# A group with fewer independent values than this may well have missed the tail of a payoff, such as
# a rare prize. Its variance is taken to be at least that within all groups of the same split.
FEW_VALUES = 40
# Values that differ by less than this share of their size are the same but for rounding.
_ROUNDING = 1e-12


class _Measure(NamedTuple):
    """Something that each agent of a role has. The order puts outputs before actions."""

    is_action: bool
    name: str
    is_share: bool = False


class _Key(NamedTuple):
    measure: _Measure
    role: str
    by: str
    group: str


def estimate_groups(
    journal: Journal, problem: Problem, sample: RoundSample
) -> tuple[list[GroupEstimate], int]:
    """Return the estimates for the groups, and how many more there was no room for."""
    world = (journal.get(CAST, "") or {})["world"]
    grouping, measures = Grouping(world), defaultdict[str, dict[_Measure, None]](dict)
    for _, _, moves in _each_round(journal, sample):
        for agent, move in moves.items():
            grouping.add(agent, move)
            measures[move["role"]].update(dict.fromkeys(m for m, _ in _values(world, move)))
    splits = grouping.splits()
    ordered = dict.fromkeys(measure for own in measures.values() for measure in own)
    keys = [
        _Key(measure, role, by, group)
        for measure in sorted(ordered, key=lambda measure: measure.is_action)
        for role, own in splits.items()
        if measure in measures[role]
        for by, split in own.items()
        for group in split.labels
    ]
    totals = _Totals(keys[:MAX_ESTIMATES], sample)
    for side, index, moves in _each_round(journal, sample):
        for agent, move in moves.items():
            groups = _groups_of(grouping.traits(agent, move), splits[move["role"]])
            for measure, value in _values(world, move):
                totals.add(side, index, measure, move["role"], groups, value)
    estimates = (totals.estimate(key, problem) for key in keys[:MAX_ESTIMATES])
    return [*filter(None, estimates)], max(len(keys) - MAX_ESTIMATES, 0)


def _each_round(journal: Journal, sample: RoundSample) -> Iterator[tuple[int, int, Json]]:
    """Yield each round's design and place in the sample, and its moves. A failed one has none."""
    for side, rows in enumerate(sample.rows):
        for index, row in enumerate(rows):
            yield side, index, (journal.get(ROUND, str(row.position)) or {}).get("moves", {})


def _values(world: Json, move: Json) -> Iterator[tuple[_Measure, float]]:
    """Yield an agent's own outputs, its numeric actions, and 1 or 0 for each value of a choice."""
    for name, value in move.get("outputs", {}).items():
        yield _Measure(False, name), value
    kinds = world["roles"][move["role"]]["actions"]
    for name, value in move.get("action", {}).items():
        if kinds[name]["type"] in ("real", "integer"):
            yield _Measure(True, f"action.{name}"), value
        elif len(options := kinds[name].get("values", ())) <= MAX_SHARES:
            for option in options:
                yield _Measure(True, f"action.{name}={setting(option)}", True), value == option


def _groups_of(
    traits: Iterator[tuple[str, object]], splits: dict[str, Split]
) -> list[tuple[str, str]]:
    return [(by, splits[by].label_of(value)) for by, value in traits if by in splits]


class _Totals:
    """For each key, the sum and the number of its members' values [design, round]."""

    def __init__(self, keys: Sequence[_Key], sample: RoundSample) -> None:
        self._sample, size = sample, (len(sample.rows), math.prod(sample.shape))
        self._tables: dict[tuple[object, ...], tuple[Floats, Floats]] = {
            key: (np.zeros(size), np.zeros(size)) for key in keys
        }
        worked = [sample.by_run(row.status == "ok" for row in rows) for rows in sample.rows]
        self._worked = np.reshape(worked, size) > 0
        self._squares: dict[tuple[object, ...], list[float]] = {k: [0.0] * size[0] for k in keys}
        # The lowest and the highest value of each measure among all of a role's agents.
        self._ranges: dict[tuple[_Measure, str], tuple[float, float]] = {}

    def add(
        self,
        side: int,
        index: int,
        measure: _Measure,
        role: str,
        groups: Sequence[tuple[str, str]],
        value: float,
    ) -> None:
        """Count one agent's value in each of its groups."""
        value = min(max(float(value), -CEILING), CEILING)
        low, high = self._ranges.get((measure, role), (value, value))
        self._ranges[measure, role] = min(low, value), max(high, value)
        for by, group in groups:
            if tables := self._tables.get((measure, role, by, group)):
                tables[0][side, index] += value
                tables[1][side, index] += 1
                self._squares[measure, role, by, group][side] += value * value

    def estimate(self, key: _Key, problem: Problem) -> GroupEstimate | None:
        """Return a group's estimate, or None if it was in too few rounds for one."""
        sample, (sums, counts) = self._sample, self._tables[key]
        series = _linearised(sums, counts, self._worked)
        single = counts.shape[1] == 1
        if not (sides := _with_enough_rounds(series, counts, 1 if single else 2)):
            return None
        extremes = self._ranges[key.measure, key.role]
        if single:
            change = single_round_change(sides)
        elif sample.independent:
            change = _independent_change(sides, extremes)
            baseline = change.baseline and self._widened(change.baseline, key, 1)
            change = Change(self._widened(change.pick, key, 0), baseline, change.difference)
        else:
            name, pairs = key.measure.name, zip(sample.designs, sides, strict=False)
            runs = [RoundOutputs(d, {name: side.reshape(sample.shape)}, None) for d, side in pairs]
            change = long_run_change(problem, runs, name)
            values, is_share = [each.values[name] for each in runs], key.measure.is_share
            change = change and _allow_for_rare_moves(change, values, is_share=is_share)
        if change is None:
            return None
        estimates = [change.pick, change.baseline, change.difference]
        if key.measure.is_share:
            lows = (0, 0, -1)
            estimates = [e and _within(e, low, 1) for e, low in zip(estimates, lows, strict=True)]
        return GroupEstimate.model_validate(
            {"output": key.measure.name, "role": key.role, "by": key.by, "group": key.group}
            | {"agents": counts[0].sum() / self._worked[0].sum()}
            | dict(zip(("estimate", "baseline", "difference"), estimates, strict=True))
        )

    def _widened(self, estimate: Estimate, key: _Key, side: int) -> Estimate:
        """Widen a small group's interval to what the spread within its split implies."""
        residual = freedom = 0.0
        for other, (sums, counts) in self._tables.items():
            if other[:3] == key[:3] and (count := float(counts[side].sum())):
                total = float(sums[side].sum())
                residual += self._squares[other][side] - total * total / count
                freedom += count - 1
        count = float(self._tables[key][1][side].sum())
        if not (freedom and 0 < residual < math.inf):
            return estimate
        variance = residual / freedom * min(FEW_VALUES / count, 1) / count
        half = float(stdtrit(freedom, (1 + estimate.confidence) / 2)) * math.sqrt(variance)
        low, high = (
            min(estimate.low, estimate.mean - half),
            max(estimate.high, estimate.mean + half),
        )
        return estimate.model_copy(update={"low": low, "high": high})


def _linearised(sums: Floats, counts: Floats, worked: Flags) -> Floats:
    """Return series [design, round] whose means are the ratios of the sums to the counts.

    A round is NaN if it failed, or if the group had no member in it under any design.
    """
    used = worked & counts.any(axis=0)
    members = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    ratio = sums.sum(axis=1, keepdims=True) / members
    usual_count = members / np.maximum(used.sum(axis=1, keepdims=True), 1)
    return np.where(used, ratio + (sums - ratio * counts) / usual_count, np.nan)


def _with_enough_rounds(series: Floats, counts: Floats, least: int) -> list[Floats]:
    """Return the design's series and then the baseline's, as far as each has enough rounds."""
    enough = np.logical_and.accumulate((counts > 0).sum(axis=1) >= least)
    return [*series[enough]]


def _independent_change(sides: Sequence[Floats], extremes: tuple[float, float]) -> Change:
    """Estimate from independent rounds. `extremes` are values that the role's agents have had."""

    def mean(series: Floats, possible: Sequence[float]) -> Estimate:
        size, values = max(map(abs, extremes)) or 1.0, series[~np.isnan(series)]
        if np.ptp(values) < _ROUNDING * size:
            values = np.full_like(values, values[0])
        return allow_for_unseen(estimate_mean(values.tolist()), [possible])

    own, *rivals = sides
    if not rivals or (~np.isnan(own - rivals[0])).sum() < 2:
        return Change(mean(own, extremes))
    half_range = (extremes[1] - extremes[0]) / 2
    gap = own - rivals[0]
    around = float(np.nanmean(gap)) + np.array([-half_range, half_range])
    return Change(mean(own, extremes), mean(rivals[0], extremes), mean(gap, around.tolist()))


def _allow_for_rare_moves(change: Change, sides: Sequence[Floats], *, is_share: bool) -> Change:
    """Widen the interval of a series [run, round] that was constant in its second half.

    A small group often repeats one choice for many rounds, and may still make another at times.
    That could change a share entirely, and anything else as much as it has varied under one design.
    """
    reach = 1.0 if is_share else max(float(np.nanmax(side) - np.nanmin(side)) for side in sides)
    rounding = _ROUNDING * float(np.nanmax(np.abs(sides)))

    def widened(estimate: Estimate, series: Floats) -> Estimate:
        late = series[:, series.shape[1] // 2 :]
        late = late[~np.isnan(late)]
        if not late.size or np.ptp(late) > rounding or reach <= rounding:
            return estimate
        margin = unseen_chance(late.size) * reach
        low, high = min(estimate.low, late[0] - margin), max(estimate.high, late[0] + margin)
        return estimate.model_copy(update={"low": float(low), "high": float(high)})

    pick = widened(change.pick, sides[0])
    if not (change.baseline and change.difference):
        return Change(pick)
    difference = widened(change.difference, sides[0] - sides[1])
    return Change(pick, widened(change.baseline, sides[1]), difference)


def _within(estimate: Estimate, low: float, high: float) -> Estimate:
    ends = {end: min(max(getattr(estimate, end), low), high) for end in ("mean", "low", "high")}
    return estimate.model_copy(update={end: float(value) for end, value in ends.items()})
