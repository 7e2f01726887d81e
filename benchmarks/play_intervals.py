"""How often the intervals of `sw.play` hold the truth, for outputs and for groups of agents.

All agents are rule-based. The savers' truth is exact. That of the other worlds comes from one very
long play on another seed. Each play has a baseline, so the differences are checked too.
"""

from functools import cache
from pathlib import Path

from harness import measured, print_table

import simwright as sw

CONGESTION = Path(__file__).parents[1] / "examples/congestion/study.toml"
INCOMES = {"poor": 1.0, "middling": 2.0, "rich": 5.0}
TRUTH_ROUNDS = {"contest": 3000, "congestion": 1000}
# The allowances for small groups were chosen on the seeds below this.
FIRST_SEED = 1001


def savers(rate):
    """Each saver moves `rate` of the way to the interest times its income, with shocks."""

    def save(view, rng):
        last, target = (
            view.last.action["savings"],
            view.design["interest"] * view.attributes["income"],
        )
        return {"savings": last + rate * (target - last) + rng.normal(0, 0.3) + view.sees["mood"]}

    saver = sw.AgentRole(
        count=6,
        actions={"savings": sw.Real(-1000, 1000)},
        attributes={"income": sw.Real(0, 10)},
        sees={"mood": "a shock that all share"},
        initial={"savings": 0},
        rule=save,
    )
    return sw.World(
        roles={"saver": saver},
        variables={"interest": sw.Real(0, 5)},
        begin=lambda scene, rng: {"mood": rng.normal(0, 0.1 * scene.design["interest"])},
        score=lambda scene: {"wealth": {n: a["savings"] for n, a in scene.actions.items()}},
        objective="wealth",
    )


def play(world, rounds, seed):
    keys = {"rounds": rounds, "seed": seed}
    if world == "contest":
        design = {"fee": 20, "reserve": 40, "shared_prize": 30}
        return sw.play(world, design, baseline="Zero_T", **keys)
    if world == "congestion":
        return sw.play(CONGESTION, {"toll": 6}, **keys)
    people = [{"name": name, "income": income} for name, income in INCOMES.items()]
    world = savers(float(world.removeprefix("savers ")))
    return sw.play(world, {"interest": 3}, baseline={"interest": 1}, personas=people, **keys)


def estimates(played):
    """Each estimate, by its part of the table, whether it is a difference, and its name."""
    found = {("outputs", False, name): value for name, value in played.outputs.items()}
    found |= {("outputs", True, n): value for n, value in played.summary_facts.differences.items()}
    for group in played.groups:
        part = "actions" if group.output.startswith("action.") else "groups"
        name = group.output, group.by, group.group
        found |= {(part, False, name): group.estimate, (part, True, name): group.difference}
    return {key: value for key, value in found.items() if value}


@cache
def long_play(world):
    return {key: e.mean for key, e in estimates(play(world, TRUTH_ROUNDS[world], 10**6)).items()}


def truth(world, key):
    if world in TRUTH_ROUNDS:
        return long_play(world)[key]
    part, is_difference, name = key
    income = sum(INCOMES.values()) / 3
    if part != "outputs" and name[1] != "role":
        income = INCOMES.get(name[2]) or float(name[2])
    return income * (2 if is_difference else 3)


def measure(world, rounds, seeds):
    held, by_name = {}, {}
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        for key, estimate in estimates(play(world, rounds, seed)).items():
            holds = estimate.low - 1e-9 <= truth(world, key) <= estimate.high + 1e-9
            held.setdefault(f"{key[0]} {'difference' if key[1] else 'value'}", []).append(holds)
            by_name.setdefault(key, []).append(holds)
    lowest = min(by_name, key=lambda key: sum(by_name[key]) / len(by_name[key]))
    return {
        "coverage": {part: round(sum(each) / len(each), 3) for part, each in held.items()},
        "lowest": [str(lowest), round(sum(by_name[lowest]) / len(by_name[lowest]), 3)],
    }


def main():
    cases = [("contest", 30, 100), ("congestion", 30, 30)]
    cases += [(f"savers {rate}", 30, 60) for rate in (0.1, 0.03)] + [("savers 0.03", 120, 30)]
    cases = [dict(zip(("world", "rounds", "seeds"), case, strict=True)) for case in cases]
    parts = ("outputs", "groups", "actions")
    lines = [
        [row["world"], row["rounds"], row["seeds"]]
        + [
            ", ".join(
                f"{100 * row['coverage'][f'{part} {of}']:.0f}" for of in ("value", "difference")
            )
            for part in parts
        ]
        for row in measured("play_intervals", cases, measure)
    ]
    print_table(
        ["World", "Rounds", "Seeds", "Outputs", "Payoffs by group", "Actions by group"], lines
    )


if __name__ == "__main__":
    main()
