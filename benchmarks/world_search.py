"""Search quality of the design methods on the built-in worlds, played by rule agents.

Each method has the whole budget for its search: nothing is confirmed and no journal is kept. Name
parts to run only those, as in `python benchmarks/world_search.py supply contest`.
"""

import dataclasses
import statistics
import sys

import numpy as np
from harness import measured, print_table, where

from simwright.agents.worlds.bargaining import bargaining, rule_welfare
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.contest import contest, rule_total_effort
from simwright.agents.worlds.engine import RoundEngine
from simwright.agents.worlds.supply_chain import supply_chain
from simwright.core.contract import CallContext, Request, Result
from simwright.core.persona import CastList
from simwright.core.problem import Problem
from simwright.core.rounds import WorldTask
from simwright.core.seeds import derive_seed, replication_seed
from simwright.core.space import Space
from simwright.core.variables import Real
from simwright.core.world import AgentRole, World
from simwright.tools.world.methods import METHODS

SEEDS = range(1, 21)
# The advertisement's writer is not counted, as in the paper.
QUERIES_PER_ROUND = 3
CHECKPOINTS = sorted(
    {*np.geomspace(3, 6000, 50).round().astype(int).tolist(), 100, 1000, 1500, 4000}
)
OPTIMUM = {"tax": 0.435, "subsidy": 4.45}
BARGAINING_ROUNDS = (200, 600, 2000)


class Player:
    """Plays requests in a world. Unless it `shares`, no two runs have the same random numbers."""

    def __init__(self, world, seed, shares=True):
        self.world, self.seed, self.shares, self.spent = world, seed, shares, 0
        self.engine = RoundEngine(world, Cast(world, CastList(), seed))
        self.space = Space(world.variables)

    def run(self, request, index):
        stream = request.stream + index if self.shares and request.stream is not None else None
        seed = replication_seed(self.seed, self.spent, stream)
        state, scores = request.start or self.engine.initial, []
        for step in range(request.steps or 1):
            played = self.engine.play(
                request.design, state, CallContext("", derive_seed(seed, step))
            )
            state, self.spent = played.state, self.spent + 1
            scores.append(self.score(played.scene))
        name = self.world.objective
        arrays = {name: np.array(scores)}
        if (request.context or {}).get("slope"):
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
    player, method = Player(world, seed, shares), METHODS[name]
    space, designs = player.space, []
    start = dict(world.start or space.decode(np.full(space.dimension, 0.5)))
    problem = Problem(space, world.objective, world.maximize)
    task = WorldTask(problem, start, rounds, world.one_shot, world.score_uses_design)
    optimizer = method.build(task, method.settings(**settings), seed)
    for limit in checkpoints or [rounds]:
        while requests := optimizer.ask(limit - player.spent):
            optimizer.tell([player.run(r, index) for r in requests for index in range(r.n)])
        designs.append(optimizer.recommend().design)
    return designs, optimizer


def supply_losses(designs):
    """The long-run loss of each design: the rules again, for 2,000 chains on shared noise."""
    tax, subsidy = (np.array([[design[name]] for design in designs]) for name in OPTIMUM)
    wholesale, investment, price, budget, quantity, unit, losses = 7, 2, 11, 20, 10, 8, []

    def move(last, target, noise, low, high):
        return np.clip(last + 0.9 * (target - last) + noise, low, high)

    for z in np.random.default_rng(0).standard_normal((16, 6, 2000)):
        investment = move(investment, 1 + 8 * tax, 0.2 * z[0], 0, 10)
        wholesale = move(wholesale, 6 + 4 * tax, 0.1 * z[1], 2, 15)
        unit = move(unit, 8, 0.1 * z[2], 3, np.inf)
        unit = unit - 0.35 * np.log1p(investment) * (unit - 3)
        price = move(price, wholesale + 4, 0.1 * z[3], 2, 25)
        budget = move(budget, 20 + 5 * (1 - unit / 8), z[4], 15, 30)
        advert = np.minimum(budget // 5 * 5, 25)
        top = 18 + (1 - unit / 8) * advert / 4
        quantity = move(quantity, top - price + subsidy, 0.3 * z[5], 0, 30)
        spending = (subsidy - tax * unit) * quantity
        welfare = (top - quantity / 2 - 2) * quantity + spending - 5 * investment - advert
        penalty = np.where(spending > 0, 0.02, 0.01) * spending**2
        losses.append(penalty + 0.2 * (unit * quantity) ** 1.2 - welfare)
    return np.mean(losses[6:], axis=(0, 2))


def check_losses():
    """The copy of the rules must agree with the world itself."""
    for design in (OPTIMUM, {"tax": 0.6, "subsidy": 3.0}):
        played = Player(supply_chain(), 0).run(Request(design, steps=1000), 0).arrays["loss"][10:]
        assert abs(played.mean() - supply_losses([design])[0]) < 5 * played.std() / 990**0.5


def supply(method, step, shares, seed):
    settings = {"step": step} if step else {}
    designs, _ = search(
        supply_chain(), method, 6000, seed, checkpoints=CHECKPOINTS, shares=shares, **settings
    )
    *losses, best = supply_losses([*designs, OPTIMUM])
    return {"gaps": [float(f"{loss - best:.3g}") for loss in losses]}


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


def contested(method, rounds, shares, seed):
    (design,), _ = search(contest(), method, rounds, seed, shares=shares)
    return {"effort": round(rule_total_effort(design), 2)}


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


def supply_table():
    check_losses()
    plain = [(m, step, True) for m in ("otl", "otl-gp", "otl-rf", "mtl") for step in (0.001, None)]
    cases = [*plain, ("bo", None, True), ("auto", None, True), ("auto", None, False)]
    shown, lines = (100, 1000, 1500, 4000, 6000), []
    for case, rows in groups("world_supply", supply, ("method", "step", "shares"), cases):
        gaps = dict(zip(CHECKPOINTS, np.median([row["gaps"] for row in rows], axis=0), strict=True))
        above = max(rounds for rounds, gap in gaps.items() if gap > 1)
        reached = next((QUERIES_PER_ROUND * r for r in CHECKPOINTS if r > above), "never")
        lines.append([*case.values(), *(f"{gaps[rounds]:.3f}" for rounds in shown), reached])
    queries = [f"{QUERIES_PER_ROUND * rounds:,}" for rounds in shown]
    print_table(["Method", "Step", "Shared noise", *queries, "Queries to a gap of 1"], lines)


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


def contest_table():
    cases = [(m, rounds, True) for m in ("mtl-rf", "otl") for rounds in (3000, 6000)]
    cases += [("bo", 3000, True), *(("auto", r, True) for r in (500, 1000, 2000, 3000, 6000))]
    cases += [("auto", 3000, False)]
    keys, lines = ("method", "rounds", "shares"), []
    for case, rows in groups("world_contest", contested, keys, cases):
        efforts = [row["effort"] for row in rows]
        figures = (f"{statistics.median(efforts):.1f}", f"{min(efforts):.1f}")
        lines.append([*case.values(), *figures, sum(effort >= 250 for effort in efforts)])
    print_table([*keys, "Median", "Worst", "Seeds at 250 or more"], lines)


def bargaining_table():
    lines = []
    for case, rows in groups("world_bargaining", bargained, ("shares",), [(True,), (False,)]):
        by_budget = zip(*(row["welfare"] for row in rows), strict=True)
        for rounds, welfare in zip(BARGAINING_ROUNDS, by_budget, strict=True):
            figures = (f"{statistics.median(welfare):.2f}", f"{min(welfare):.2f}")
            lines.append([case["shares"], rounds, *figures, sum(w >= 16 for w in welfare)])
    print_table(["Shared noise", "Rounds", "Median", "Worst", "Seeds at 16 or more"], lines)


if __name__ == "__main__":
    tables = {
        "supply": supply_table,
        "untuned": untuned_table,
        "contest": contest_table,
        "bargaining": bargaining_table,
    }
    for part in sys.argv[1:] or tables:
        tables[part]()
