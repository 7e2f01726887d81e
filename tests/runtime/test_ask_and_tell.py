"""`Study`: results that arrive late, out of order, or in another process."""

import math
import random
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import simwright as sw
from simwright.runtime.journal import Journal
from support.commands import without_report

VARIABLES = {"x": sw.Real(0, 1), "n": sw.Integer(1, 4)}
GRID = {"a": sw.Integer(1, 3), "b": sw.Integer(1, 3)}


@pytest.fixture(autouse=True)
def _no_report():
    with without_report():
        yield


def simulate(design, seed):
    return 10 * (design["x"] - 0.3) ** 2 + design["n"] + random.Random(seed).gauss(0, 0.1)


def start(**keys):
    return sw.Study(VARIABLES, **{"minimize": "cost", "budget": 40, "method": "ga"} | keys)


def muddle_through(study, outcome=simulate):
    """Ask for a few and tell a few, in a seeded disorder. `study()` gives the one to call."""
    rng, trials, out = random.Random(0), [], []
    while (new := study().ask(rng.randint(1, 4))) or out:
        trials += new
        out += new
        rng.shuffle(out)
        for _ in range(min(len(out), rng.randint(0, 4))):
            trial = out.pop()
            error = "spilt" if trial.replication == 7 and outcome is simulate else None
            study().tell(trial, outcome(trial.design, trial.seed), error=error)
    return trials, study().result()


@pytest.mark.parametrize("method", ["ga", "pso:12,cma-es:12,sobol", "auto"])
def test_the_same_calls_give_the_same_trials_in_one_process_or_many(method, tmp_path):
    live = start(method=method, baseline={"x": 0.9, "n": 3})
    trials, answer = muddle_through(lambda: live)
    assert [trial.replication for trial in trials] == list(range(1, 41))
    assert (answer.status, answer.evaluations, answer.failures) == ("finished", 40, 1)
    assert answer.gain.low > 0

    # Two that stay open and take turns, and one that is opened anew for each call.
    kept = [
        start(method=method, baseline={"x": 0.9, "n": 3}, out=tmp_path),
        sw.Study.open(tmp_path),
    ]
    rng = random.Random(1)
    again = muddle_through(lambda: rng.choice([*kept, sw.Study.open(tmp_path)]))
    assert again == (trials, answer)


def test_telling_each_at_once_gives_the_run_of_optimize():
    study = start(budget=60)
    while trials := study.ask():
        study.tell(trials[0], simulate(trials[0].design, trials[0].seed))
    assert study.result() == sw.optimize(
        simulate, VARIABLES, minimize="cost", budget=60, method="ga"
    )


@pytest.mark.parametrize("method", ["auto", "pso"])
def test_a_deterministic_grid_ends_with_its_last_design(method, tmp_path):
    def outcome(design, seed):
        return abs(design["a"] - 2) + design["b"]

    keys = {"minimize": "cost", "budget": 50, "deterministic": True, "method": method}
    study = sw.Study(GRID, **keys)
    for _ in range(9):
        assert study.result().status == "paused"
        [trial] = study.ask()
        study.tell(trial, outcome(trial.design, 0))
    assert (study.result().design, study.result().evaluations) == ({"a": 2, "b": 1}, 9)

    live = sw.Study(GRID, **keys)
    sw.Study(GRID, out=tmp_path, **keys)
    trials, answer = muddle_through(lambda: live, outcome)
    assert len({tuple(trial.design.values()) for trial in trials}) == len(trials) == 9
    assert muddle_through(lambda: sw.Study.open(tmp_path), outcome) == (trials, answer)


def test_telling_twice_is_harmless_but_another_result_is_refused():
    study = start()
    first, second = study.ask(np.int64(2))
    study.tell(first, 1.0)
    study.tell(np.int64(first.replication), {"cost": 1.0})
    with pytest.raises(sw.InputError, match="already told"):
        study.tell(first, 2.0)
    assert study.pending() == [second]
    assert study.result().evaluations == 1
    assert study.recommend().design == first.design


@pytest.mark.parametrize(
    ("trial", "outputs", "message"),
    [
        (1, None, "give error="),
        (1, {"cots": 1}, "no output named 'cost'"),
        (2, 1.0, "never asked for"),
        ("1", 1.0, "Give one trial"),
    ],
)
def test_a_slip_in_telling_leaves_the_trial_pending(trial, outputs, message):
    study = start()
    trials = study.ask()
    with pytest.raises(sw.InputError, match=message):
        study.tell(trial, outputs)
    assert study.pending() == trials


def test_changing_a_trials_design_does_not_change_the_study():
    study = start()
    study.ask()[0].design.clear()
    assert list(study.pending()[0].design) == ["x", "n"]


def test_a_study_in_which_all_fails_says_so_and_goes_on_with_a_higher_budget():
    study = start(budget=8)
    while trials := study.ask(9):
        for trial in trials:
            study.tell(trial, math.nan)
    with pytest.raises(sw.SimulatorError, match="cost is NaN"):
        study.result()
    while trials := study.ask(9, budget=20):
        for trial in trials:
            study.tell(trial, simulate(trial.design, trial.seed))
    assert (study.result().status, study.result().evaluations) == ("finished", 20)


def test_threads_lose_no_trial(tmp_path):
    study = start(out=tmp_path)

    def work(_):
        [trial] = study.ask()
        study.tell(trial, 1.0)
        return trial.replication

    with ThreadPoolExecutor(4) as threads:
        assert sorted(threads.map(work, range(20))) == list(range(1, 21))
    assert study.result().evaluations == 20


def test_a_late_call_reads_no_more_of_the_journal_than_an_early_one():
    study, read, counts = start(budget=1000), Journal._read, []

    def counted(journal, *query):
        rows = list(read(journal, *query))
        counts[-1] += len(rows)
        return rows

    with mock.patch.object(Journal, "_read", counted):
        for _ in range(40):
            counts.append(0)
            study.tell(study.ask()[0], 1.0)
    assert counts[-1] <= counts[3]
