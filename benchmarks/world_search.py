"""Search quality of `auto` on several worlds, played by rule agents.

Each method has the whole budget for its search: nothing is confirmed and no journal is kept. Name
parts to run only those, as in `python benchmarks/world_search.py untuned`.
"""

import dataclasses
import statistics
import sys

import numpy as np
from harness import measured, print_table, where

from simwright.agents.worlds.bargaining import bargaining, rule_welfare
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.engine import RoundEngine
from simwright.agents.worlds.supply_chain import supply_chain
from simwright.core.contract import CallContext, Result
from simwright.core.persona import CastList
from simwright.core.problem import Problem
from simwright.core.rounds import WorldTask
from simwright.core.seeds import derive_seed, replication_seed
from simwright.core.space import Space
from simwright.core.stand_ins import MOVES
from simwright.core.variables import Real
from simwright.core.world import AgentRole, World
from simwright.tools.world.methods import METHODS

SEEDS = range(1, 21)
OPTIMUM = {"tax": 0.435, "subsidy": 4.45}
BARGAINING_ROUNDS = (200, 600, 2000)


class Player:
    """Plays requests in a world. Unless it `shares`, no two runs have the same random numbers."""

    def __init__(self, world, seed, shares=True, cast=None):
        self.world, self.seed, self.shares, self.spent = world, seed, shares, 0
        self.engine = RoundEngine(world, cast or Cast(world, CastList(), seed))
        self.space = Space(world.variables)

    def run(self, request, index):
        stream = request.stream + index if self.shares and request.stream is not None else None
        seed = replication_seed(self.seed, self.spent, stream)
        state, scores, moves = request.start or self.engine.initial, [], []
        options = request.context or {}
        for step in range(request.steps or 1):
            context = CallContext("", derive_seed(seed, step))
            played = options.get("player", self.engine.play)(request.design, state, context)
            state = dataclasses.replace(played.state, position=self.spent)
            self.spent += 1
            scores.append(self.score(played.scene))
            moves.append((context, played.moves))
        name = self.world.objective
        arrays = {name: np.array(scores), MOVES: moves}
        if options.get("slope"):
            point = self.space.encode([request.design])[0]
            arrays["slope"] = np.array(
                [
                    self.score_at(played.scene, point + step)
                    - self.score_at(played.scene, point - step)
                    for step in 1e-4 * np.eye(len(point))
                ]
            )
        return Result(request, values={name: scores[-1]}, arrays=arrays, end=state)

    def score(self, scene):
        return self.world.score(scene)[self.world.objective]

    def score_at(self, scene, point):
        design = dict(zip(self.space.columns, self.space.to_values(point), strict=True))
        return self.score(dataclasses.replace(scene, design=design))


def search(world, name, rounds, seed, *, checkpoints=(), shares=True, **settings):
    """The design recommended within each checkpoint's rounds and at the end, and the optimiser."""
    return search_by(Player(world, seed, shares), name, rounds, checkpoints, **settings)


def search_by(player, name, rounds, checkpoints=(), stand_ins=None, **settings):
    """The same for any player. `stand_ins` builds those, given the problem."""
    world, seed, method = player.world, player.seed, METHODS[name]
    space, designs = player.space, []
    start = dict(world.start or space.decode(np.full(space.dimension, 0.5)))
    problem = Problem(space, world.objective, world.maximize)
    task = WorldTask(problem, start, rounds, world.one_shot, world.score_uses_design)
    task = dataclasses.replace(task, stand_ins=stand_ins and stand_ins(problem))
    optimizer = method.build(task, method.settings(**settings), seed)
    for limit in checkpoints or [rounds]:
        while requests := optimizer.ask(limit - player.spent):
            optimizer.tell([player.run(r, index) for r in requests for index in range(r.n)])
        designs.append(optimizer.recommend().design)
    return designs, optimizer


def slow_chain(persistence):
    """One agent, whose habit follows the design slowly. The best design is 0.5."""

    def adapt(view, rng):
        last, pull = view.last.action["habit"], (1 - persistence) * view.design["nudge"]
        return {"habit": persistence * last + pull + 0.05 * rng.standard_normal()}

    def score(scene):
        return {"loss": (scene.actions["person"]["habit"] - 1) ** 2 + scene.design["nudge"] ** 2}

    person = AgentRole(actions={"habit": Real(-5, 5)}, rule=adapt, initial={"habit": 0.0})
    variables, start = {"nudge": Real(0, 1)}, {"nudge": 0.1}
    return World(
        roles={"person": person}, variables=variables, score=score, objective="loss", start=start
    )


def scaled(factor):
    world = supply_chain()
    return dataclasses.replace(
        world, score=lambda scene: {"loss": factor * world.score(scene)["loss"]}
    )


def untuned(world, number, rounds, shares, seed):
    built = scaled(number) if world == "supply" else slow_chain(number)
    (design,), optimizer = search(built, "auto", rounds, seed, shares=shares)
    space = Space(built.variables)
    point, best = space.encode([design, OPTIMUM if world == "supply" else {"nudge": 0.5}])
    offsets = (point - best).round(4).tolist()
    return {"offsets": offsets, "settling": optimizer.settling, "noted": bool(optimizer.notes)}


def bargained(shares, seed):
    designs, _ = search(
        bargaining(), "auto", 2000, seed, checkpoints=BARGAINING_ROUNDS, shares=shares
    )
    return {"welfare": [round(rule_welfare(design), 3) for design in designs]}


def groups(name, measure, keys, cases):
    """Each case's keywords, and its rows for all the seeds."""
    named = [dict(zip(keys, case, strict=True)) for case in cases]
    rows = measured(name, [case | {"seed": seed} for case in named for seed in SEEDS], measure)
    return [(case, where(rows, **case)) for case in named]


def untuned_table():
    cases = [("supply", factor, 600, True) for factor in (1, 1000, 0.001)]
    slow = ((0.8, 600), (0.8, 3000), (0.95, 3000))
    cases += [("chain", *case, shares) for case in slow for shares in (True, False)]
    keys, lines = ("world", "number", "rounds", "shares"), []
    for case, rows in groups("world_untuned", untuned, keys, cases):
        offsets = np.array([row["offsets"] for row in rows])
        errors = abs(offsets).max(axis=1)
        shares = (abs(np.median(offsets, axis=0)).max(), np.median(errors), errors.max())
        settling = statistics.median(row["settling"] or 0 for row in rows)
        noted = sum(row["noted"] for row in rows)
        lines.append([*case.values(), *(f"{share:.1%}" for share in shares), settling, noted])
    print_table([*keys, "Median design", "Median error", "Worst", "Settling", "Noted"], lines)


def bargaining_table():
    lines = []
    for case, rows in groups("world_bargaining", bargained, ("shares",), [(True,), (False,)]):
        by_budget = zip(*(row["welfare"] for row in rows), strict=True)
        for rounds, welfare in zip(BARGAINING_ROUNDS, by_budget, strict=True):
            figures = (f"{statistics.median(welfare):.2f}", f"{min(welfare):.2f}")
            lines.append([case["shares"], rounds, *figures, sum(w >= 16 for w in welfare)])
    print_table(["Shared noise", "Rounds", "Median", "Worst", "Seeds at 16 or more"], lines)


if __name__ == "__main__":
    tables = {"untuned": untuned_table, "bargaining": bargaining_table}
    for part in sys.argv[1:] or tables:
        tables[part]()
