"""Compares the search over texts with GEPA, on scripted proposers and noisy scores.

python benchmarks/text_gepa.py

Both get the same landscapes, the same proposer and the same number of scored cases. Ours pays for
its confirmation out of those. GEPA runs in several set-ups, and each line shows the one that did
best there on separate seeds. GEPA may finish the step in which its budget runs out.
"""

import itertools
import statistics

import gepa
from harness import mean_and_error, measured, print_table
from text_landscapes import LANDSCAPES

from simwright.core.text import Revision, Score
from simwright.core.variables import Text
from simwright.tools.text.search import TextSearch
from simwright.tools.text.settings import TextSettings, confirmation_size

# The seeds for each budget, and those on which GEPA's set-up is chosen.
BUDGETS, TUNING_SEEDS = {200: range(100)}, range(1000, 1030)
# GEPA's choice of parent, the size of its validation set, and the size of its minibatch.
SETUPS = [
    *itertools.product(("pareto", "current_best"), (5, 10, 25), (3,)),
    ("current_best", 10, 8),
]
HELD_OUT = 10**6


def ours(landscape, budget, seed, proposals=None):
    pairs = confirmation_size(budget)
    texts = {"text": Text(10_000, start=landscape.start)}
    search = TextSearch(texts, budget - 2 * pairs, TextSettings(proposals=proposals), seed)
    while (step := search.next_step()) != "done":
        if step == "propose":
            view = search.view()
            feedback = [example.feedback["note"] for example in view.examples]
            search.add(Revision(text=landscape.revise(view.text, feedback), author="script"))
        else:
            trials = search.ask()
            scored = (landscape.score(trial.design["text"], trial.case) for trial in trials)
            search.tell(trials, [Score(value, {"note": note}) for value, note in scored])
    text, fresh = search.leader.design["text"], range(HELD_OUT, HELD_OUT + pairs)
    return text, statistics.fmean(landscape.score(text, k)[0] for k in fresh), search.proposals


class Adapter:
    def __init__(self, landscape):
        self.landscape, self.proposals = landscape, 0

    def evaluate(self, batch, candidate, capture_traces=False):
        scores, notes = zip(
            *(self.landscape.score(candidate["text"], k) for k in batch), strict=True
        )
        return gepa.EvaluationBatch([*notes], [*scores], [*notes] if capture_traces else None)

    def make_reflective_dataset(self, candidate, eval_batch, components_to_update):
        return {"text": [{"note": note} for note in eval_batch.trajectories]}

    def propose_new_texts(self, candidate, reflective_dataset, components_to_update):
        self.proposals += 1
        feedback = [row["note"] for row in reflective_dataset["text"]]
        return {"text": self.landscape.revise(candidate["text"], feedback)}


class Silent:
    def log(self, message):
        pass


def theirs(landscape, budget, seed, setup):
    (strategy, validation, minibatch), adapter = SETUPS[setup], Adapter(landscape)
    result = gepa.optimize(
        {"text": landscape.start},
        trainset=[*range(1000, 1200)],
        valset=[*range(validation)],
        adapter=adapter,
        candidate_selection_strategy=strategy,
        reflection_minibatch_size=minibatch,
        skip_perfect_score=isinstance(landscape, LANDSCAPES["pass or fail"][0]),
        max_metric_calls=budget,
        logger=Silent(),
        seed=seed,
    )
    reported = result.val_aggregate_scores[result.best_idx]
    return result.best_candidate["text"], reported, adapter.proposals


def measure(name, noise, budget, seeds, **options):
    """The true gain over the start, the reported score's excess, and the proposals, by seed."""
    found = {"gain": [], "optimism": [], "asked": []}
    for seed in range(*seeds):
        landscape = LANDSCAPES[name][0](seed, noise)
        method = theirs if "setup" in options else ours
        text, reported, asked = method(landscape, budget, seed, **options)
        true = landscape.true(text)
        values = true - landscape.true(landscape.start), reported - true, asked
        for column, value in zip(found.values(), values, strict=True):
            column.append(round(value, 3))
    return found


def compared(name, noise, budget):
    def rows(seeds, variants):
        task = {"name": name, "noise": noise, "budget": budget, "seeds": [seeds.start, seeds.stop]}
        return measured("text_gepa", [task | variant for variant in variants], measure)

    tuning = rows(TUNING_SEEDS, [{"setup": setup} for setup in range(len(SETUPS))])
    setup = max(tuning, key=lambda row: sum(row["gain"]))["setup"]
    (rival,) = rows(BUDGETS[budget], [{"setup": setup}])
    capped = int(statistics.fmean(rival["asked"]))
    own, equal = rows(BUDGETS[budget], [{"proposals": None}, {"proposals": capped}])
    return [
        *(name, noise, budget),
        *(mean_and_error(row["gain"]) for row in (rival, own, equal)),
        *(mean_and_error(row["optimism"]) for row in (rival, own)),
        f"{capped}, {statistics.fmean(own['asked']):.0f}",
        ", ".join(map(str, SETUPS[setup])),
    ]


if __name__ == "__main__":
    header = ["Landscape", "Noise", "Budget", "GEPA's gain", "Ours", "Ours, capped"]
    header += ["GEPA's optimism", "Ours", "Proposals", "GEPA's set-up"]
    tasks = [(n, noise, b) for b in BUDGETS for n, (_, ns) in LANDSCAPES.items() for noise in ns]
    print_table(header, (compared(*task) for task in tasks))
