"""Policies and decisions, scored against true means, for `papers/adaptive_intelligence.py`.

Each macro-replication learns afresh, and is scored in contexts drawn afresh.
"""

import time
from dataclasses import replace

import numpy as np
from contexts_problems import PROBLEMS, learn, scores
from macro_replications import OcbaVariant, macro_replicate

from simwright.tools.contexts.online import OnlineSelection, pick_from_prior
from simwright.tools.contexts.online_sample import OnlineSample
from simwright.tools.contexts.saved import DecisionResults
from simwright.tools.contexts.task import ContextDistribution
from simwright.tools.selection.auto import GceiRule
from simwright.tools.selection.estimates import SampleStatistics
from simwright.tools.selection.methods import SampleSettings, default_initial_replications

OFFLINE, DECISIONS, ONLINE = 600, 15, 40
TOTAL = OFFLINE + DECISIONS * ONLINE
LISTED, LISTED_BUDGET = 16, 1000
# The titles of what `measure` and `measure_online` score.
ARMS = {
    "both": "Both: 600 offline, 40 a decision",
    "prediction": "Prediction alone: the same 600",
    "simulation": "Simulation alone: the same 40",
    "prediction, all": "Prediction alone: all 1,200 offline",
    "simulation, all": "Simulation alone: all 1,200, as 80 a decision",
    "reversed prior": "Both, with the predictions in reverse order",
    "outside: both": "Outside the range: both",
    "outside: prediction": "Outside the range: prediction alone",
    "outside: simulation": "Outside the range: simulation alone",
    "nearest": "Prediction alone by `nearest`: 600",
    "ocba": "Listed contexts: `ocba`",
    "equal": "Listed contexts: `equal`",
}
ONLINE_ARMS = {
    "prediction": "Prediction alone",
    "saved": "The same, after saving 15 decisions in other contexts",
    "sample": "SAMPLE",
    "posterior": "SAMPLE, posterior variance",
    "auto": "The default decision",
    "ocba": "No predictions: OCBA",
    "shrunk": "No predictions: OCBA, batched and shrunk",
    "common": "No predictions: the same on common seeds",
    "select": "No predictions: `sw.select`, on common seeds",
}


def predicted(policy, contexts):
    verdicts = [pick_from_prior(policy.prior(context)[0]) for context in contexts]
    return [v.design for v in verdicts], [v.probability for v in verdicts]


def refined(case, policy, contexts, rng, method=OnlineSelection, results=None):
    """The picks after simulating by `method`. What each decision simulated joins `results`."""
    verdicts = []
    for context in contexts:
        refinement = method(policy.prior(context)[0])
        for _ in range(ONLINE):
            design = refinement.ask()
            refinement.tell(design, case.draw(case.alternatives[design] | context, rng))
        verdicts.append(refinement.pick())
        if results is not None:
            results.append(DecisionResults.of(policy.problem, context, 0, refinement.stats))
    return [v.design for v in verdicts], [v.probability for v in verdicts]


def simulated(case, contexts, budgets, rng, rule=None, opening=None):
    """A rule's picks after each budget, in all the contexts at once, with no predictions.

    By default it is that of `sw.select`, on independent seeds.
    """
    rule = rule or GceiRule(common_seeds=False)
    samples = SampleStatistics(len(contexts), len(case.alternatives))
    base = 0 if rule.sharing(samples) is None else int(rng.integers(2**31))

    def draw(chosen, streams=None):
        losses = []
        for run, (index, context) in enumerate(zip(chosen, contexts, strict=True)):
            shared = streams is not None and streams[run] >= 0
            source = np.random.default_rng([base, run, streams[run]]) if shared else rng
            losses.append(case.draw(case.alternatives[index] | context, source))
        return np.array(losses)

    opening = opening or default_initial_replications("auto", samples.size, budgets[0])
    steps = macro_replicate(rule, samples, draw, opening, budgets, seeded=True)
    return [(rule.pick(samples), None) for _ in steps]


def reversed_order(prior):
    """As sure as ever, but with the best design's prediction given to the worst, and so on."""
    means, order = prior.means.copy(), prior.means[0].argsort()
    means[0, order] = prior.means[0, order[::-1]]
    return OnlineSelection(replace(prior, means=means))


def beyond(case, contexts, rng):
    """The first variable is moved above its range, by up to half its length."""
    name, variable = next(iter(case.variables.items()))
    reach = (variable.high - variable.low) / 2
    return [own | {name: variable.high + reach * rng.random()} for own in contexts]


def scored(truth, arms, weights=None):
    return {
        arm: [
            *scores(truth, picks, weights),
            None if sure is None else np.average(sure, weights=weights),
        ]
        for arm, (picks, sure) in arms.items()
    }


def measure(problem, macro):
    started = time.process_time()
    rng = np.random.default_rng([macro, list(PROBLEMS).index(problem)])
    case = PROBLEMS[problem](rng)
    population = ContextDistribution(case.variables)
    policy = learn(case, population, "gp", OFFLINE, rng)
    inside = population.draw(rng, DECISIONS)
    few, many = simulated(case, inside, [ONLINE, TOTAL // DECISIONS], rng)
    arms = {
        "both": refined(case, policy, inside, rng),
        "prediction": predicted(policy, inside),
        "simulation": few,
        "prediction, all": predicted(learn(case, population, "gp", TOTAL, rng), inside),
        "simulation, all": many,
        "reversed prior": refined(case, policy, inside, rng, reversed_order),
        "nearest": predicted(learn(case, population, "nearest", OFFLINE, rng), inside),
    }
    row = scored(case.truth(inside), arms)
    outside = beyond(case, population.draw(rng, DECISIONS), rng)
    arms = {
        "outside: both": refined(case, policy, outside, rng),
        "outside: prediction": predicted(policy, outside),
        "outside: simulation": simulated(case, outside, [ONLINE], rng)[0],
    }
    row |= scored(case.truth(outside), arms)
    rows, weights = population.draw(rng, LISTED), 1 / np.arange(1, LISTED + 1)
    table = ContextDistribution(rows=rows, weights=weights)
    arms = {
        m: predicted(learn(case, table, m, LISTED_BUDGET, rng), rows) for m in ("ocba", "equal")
    }
    return row | scored(case.truth(rows), arms, weights) | {"cpu": time.process_time() - started}


def measure_online(problem, macro):
    """Each online method from the same policy, and that policy after saving its decisions."""
    rng = np.random.default_rng([macro, list(PROBLEMS).index(problem), 1])
    case = PROBLEMS[problem](rng)
    population = ContextDistribution(case.variables)
    policy, contexts = learn(case, population, "sample", OFFLINE, rng), population.draw(rng, 30)
    opening, results = default_initial_replications("sample", len(case.alternatives), ONLINE), []

    def by_sample(variance):
        return lambda prior: OnlineSample(prior, SampleSettings(variance=variance), opening)

    def alone(rule, opening=opening):
        return simulated(case, contexts, [ONLINE], rng, rule, opening)[0]

    arms = {
        "prediction": predicted(policy, contexts),
        "sample": refined(case, policy, contexts, rng, by_sample("sample")),
        "posterior": refined(case, policy, contexts, rng, by_sample("posterior")),
        "auto": refined(case, policy, contexts, rng, results=results),
        "ocba": alone(OcbaVariant(batched=False)),
        "shrunk": alone(OcbaVariant(batched=True, shrunk=True)),
        "common": alone(OcbaVariant(batched=True, shrunk=True, common=True)),
        "select": alone(GceiRule(), None),
    }
    # Each half of the contexts is predicted from the results of the other half.
    first, second = slice(DECISIONS), slice(DECISIONS, None)
    arms["saved"] = (
        predicted(policy.with_saved(results[second]), contexts[first])[0]
        + predicted(policy.with_saved(results[first]), contexts[second])[0],
        None,
    )
    return scored(case.truth(contexts), arms)
