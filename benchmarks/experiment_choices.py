"""How often a judge, an added contender or a search for a better prompt gives a false winner.

Each row is many whole experiments through `simwright.experiment`, on scripted models that stand in
for the endpoint within the process. A reply is a number, the quality of that reply:

    the case's own level + the prompt's lead + how the prompt suits the case + noise

The last two have equal variance, and together a standard deviation of 1, the unit of `lead`. A
prompt suits a case equally well each time, so a search can overfit its cases. The judge names the
first reply with the chance `bias`, and otherwise the better one after noise of its own.
"""

import json
import random
import re
import sys
import tempfile
from statistics import fmean
from unittest import mock

from harness import measured, print_table

import simwright as sw
from simwright.agents.models.tokens import TokenCounts
from simwright.agents.models.transport import Completion, Transport

MODEL = {"name": "scripted", "base_url": "http://127.0.0.1:9/v1", "concurrency": 1}
SETTINGS = [
    {"kind": "judge", "bias": 1.0, "lead": 1.0, "experiments": 100},
    {"kind": "judge", "bias": 0.5, "lead": 0.0, "experiments": 500},
    {"kind": "judge", "bias": 0.5, "lead": 1.0, "experiments": 200},
    {"kind": "improve", "bias": 0.0, "lead": 0.0, "experiments": 500},
    {"kind": "improve", "bias": 0.0, "lead": 1.0, "experiments": 100},
    {"kind": "add", "bias": 0.0, "lead": 0.0, "experiments": 300},
]


class ScriptedModels:
    """The task's model, the judge and the proposer. Only the wording "w3" has the lead."""

    def __init__(self, seed, bias, lead):
        self.rng, self.bias, self.lead = random.Random(seed), bias, lead
        self.levels, self.proposals = {}, 0

    def send(self, request):
        prompt = request.prompt
        reply = getattr(self, request.role)(prompt if isinstance(prompt, str) else prompt.messages)
        return Completion(json.dumps(reply), "stop", TokenCounts(1, 1))

    def question(self, messages):
        case, wording = messages[-1]["content"].split()
        level = self.levels.setdefault(case, self.rng.gauss(0, 1))
        suits = self.levels.setdefault((case, wording), self.rng.gauss(0, 0.5**0.5))
        return level + self.lead * (wording == "w3") + suits + self.rng.gauss(0, 0.5**0.5)

    def judge(self, prompt):
        first, second = map(float, re.findall(r'^Reply [AB]: "(.+)"', prompt, re.MULTILINE))
        says_first = self.rng.random() < self.bias or first - second > self.rng.gauss(0, 0.5)
        return {"better": "A" if says_first else "B"}

    def proposer(self, prompt):
        self.proposals += 1
        return {"text": f"{{{{ item }}}} w{self.proposals}"}


def experiment(seed, cases, wordings, **keys):
    result = sw.experiment(
        cases=[{"item": f"c{n}"} for n in range(cases)],
        prompts={f"w{n}": f"{{{{ item }}}} w{n}" for n in wordings},
        model=MODEL,
        replications=1,
        seed=seed,
        **keys,
    )
    assert result.status == "finished", result.message
    return result


def as_number(reply, case):
    return float(reply)


def judge(seed):
    result = experiment(seed, 30, [0, 3], judge=True)
    judged = result.judge.model_dump(include={"disagreement", "first_preferred"})
    return {"winner": bool(result.winner), "right": result.winner == "w3", **judged}


def improve(seed):
    result = experiment(seed, 60, [0], scorer=as_number, improve={"trials": 60, "proposals": 6})
    means = [candidate.mean for candidate in result.improvement.candidates]
    scores = {contender.name: contender.score for contender in result.contenders}
    return {
        "winner": result.improvement.confirmed,
        "right": "w3" in result.improvement.text,
        "gain_in_search": max(means[1:]) - means[0],
        "gain_reported": sum(scores.values()) - 2 * scores["start"],
    }


def add(seed):
    with tempfile.TemporaryDirectory() as out:
        results = [experiment(seed, 10, range(n), scorer=as_number, out=out) for n in (2, 3, 4)]
    return {
        "winner": any(result.winner for result in results),
        "last_any_clear": any(difference.clear for difference in results[-1].differences),
    }


def measure(kind, bias, lead, experiments):
    rows = []
    for seed in range(experiments):
        models = ScriptedModels(f"{kind} {bias} {lead} {seed}", bias, lead)
        with (
            mock.patch.object(Transport, "send", models.send),
            mock.patch.object(Transport, "warm"),
            mock.patch("simwright.report.experiments.page.write_report"),
        ):
            rows.append({"judge": judge, "improve": improve, "add": add}[kind](seed))
    return {name: fmean(row[name] for row in rows) for name in rows[0]}


if __name__ == "__main__":
    chosen = [SETTINGS[int(index)] for index in sys.argv[1:]] or SETTINGS
    rows = measured("experiment_choices", chosen, measure)
    names = list(dict.fromkeys(name for row in rows for name in row))
    print_table(names, [[row.get(name, "") for name in names] for row in rows])
