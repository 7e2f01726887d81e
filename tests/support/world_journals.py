"""The journal of a run in a world, written move by move, so that a test knows what is in it."""

from dataclasses import dataclass

import simwright as sw
from simwright.core.persona import CastList
from simwright.core.rounds import CAST, PATH, ROUND
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.segments import begin_run
from simwright.runtime.setup import merged, prepare

PRICE = {"price": {"type": "real", "low": 0, "high": 100}}
TEXT = {"type": "text"}


def role(*seats, actions=PRICE, attributes=(), hears=None, hears_later=None):
    return {
        "seats": seats,
        "actions": actions,
        "attributes": {name: {"type": "real"} for name in attributes},
        "hears": hears or {},
        "hears_later": hears_later or {},
    }


def move(by="rule", reason="", action=None, **more):
    return {"action": action or {"price": 1.0}, "by": by, "reason": reason, **more}


@dataclass
class Written:
    journal: Journal
    roles: dict
    start: dict
    count: int = 0

    def play(self, moves, y=1.0, branch="main", design=None):
        """A round. An agent that `moves` leaves out makes the plainest move."""
        self._keep(branch, design, "ok", {"y": y}, None)
        given = {
            seat: {"role": name} | {k: v for k, v in (moves.get(seat) or move()).items() if v}
            for name, own in self.roles.items()
            for seat in own["seats"]
        }
        self.journal.put(ROUND, str(self.count - 1), {"step": 0, "branch": branch, "moves": given})

    def fail(self, error):
        self._keep("main", None, "failed", {}, error)

    def recommend(self, design):
        self.journal.put(PATH, str(self.count), {"design": design, "value": None, "method": "otl"})

    def finish(self, design, mean=1.0, segment=0, **more):
        ends = {"low": mean - 0.5, "high": mean + 0.5}
        estimate = {"mean": mean, **ends, "confidence": 0.95, "replications": 5}
        answer = {"status": "finished", "design": design, "feasible": True, "estimate": estimate}
        self.journal.put("answer", f"{segment}/", answer | more)
        plan = {"runs": 5, "rounds": 30, "skipped": 12, "start": self.count}
        self.journal.put("confirmation", f"{segment}/", plan)

    def _keep(self, branch, design, *outcome):
        place = ("confirm", "") if branch in ("confirm", "baseline") else ("search", "otl")
        self.journal.put_evaluation(
            Evaluation(self.count, *place, design or self.start, 7, None, *outcome)
        )
        self.count += 1


def begin_world(journal, roles, variables=None, start=None, *, one_shot=False, personas=()):
    """Each role moves in a turn of its own."""
    start = start or {"tax": 0.25}
    study = {"variables": variables or {"tax": sw.Real(0, 1)}, "budget": 200, "minimize": "y"}
    begin_run(journal, prepare(merged(study, {"method": "random"})), None)
    world = {"name": "market", "one_shot": one_shot, "start": start, "roles": roles}
    cast = CastList(personas=list(personas)).model_dump(mode="json")
    turns = [[name] for name in roles]
    journal.put(CAST, "", {"cast": cast, "world": world | {"turns": turns}, "lab": None})
    return Written(journal, roles, start)
