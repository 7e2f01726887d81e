"""The rules of the comparison with peers. None of this needs the peers themselves."""

import json
import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import peers
from comparison import methods, quick_clinic, store
from comparison.rules import COMMON_STREAMS, WIDEST_STEPPED, Entry, OverBudgetError, Pick
from comparison.scores import Scores
from comparison.suite import FIRST_FRESH_SEED, PROBLEMS, VARIANTS, load
from comparison.tables import tables
from comparison.targets import targets
from comparison.verdicts import difference, interval, standing
from harness import MARKED, RESULTS, filled

OPTIMUM = {f"target_{i + 1}": v for i, v in enumerate([4, 10, 17, 15, 32, 12, 39, 33])}


@pytest.fixture
def stand_in(monkeypatch):
    """In TPE's place, a method that tries the optimum once. Gives the seeds that it was run on."""
    runs = []

    def search(entry):
        runs.append(entry.seed)
        return entry.pick(OPTIMUM, entry.loss(entry.evaluate(OPTIMUM)))

    monkeypatch.setattr("comparison.rules.stand_in", search, raising=False)
    for name in ("tpe", "ngopt"):
        monkeypatch.setitem(methods.METHODS, name, methods.Method(name, "rules.stand_in"))
    return runs


def scores_of(folder, *groups):
    """Made-up rows, from (problem, method, scores)."""
    (folder / "peers").mkdir()
    for problem, method, values in groups:
        with (folder / "peers" / f"{method}.jsonl").open("a") as file:
            for seed, value in enumerate(values, 1):
                row = {"problem": problem, "method": method, "seed": seed, "feasible": True}
                row |= dict.fromkeys(("score", "true", "claimed", "seconds"), value)
                print(json.dumps(row), file=file)
    return Scores(folder)


def around(mean, count=20):
    return list(np.linspace(mean - 0.1, mean + 0.1, count))


def test_no_replication_is_run_beyond_the_budget():
    seeds = []
    task = replace(load("warehouse"), simulate=lambda _, seed: seeds.append(seed) or {"cost": 1})
    entry = Entry(task, 1)
    for _ in range(90):
        entry.evaluate(OPTIMUM)
    for _ in range(2):
        entry.evaluate(OPTIMUM, COMMON_STREAMS)
    with pytest.raises(OverBudgetError):
        entry.evaluate(OPTIMUM)
    assert len(seeds) == entry.spent == 100
    assert seeds[90:95] == seeds[95:]
    assert len(set(seeds)) == 95
    assert max(seeds) < FIRST_FRESH_SEED


@pytest.mark.parametrize("problem", ["capacity", "queue", "clinic"])
def test_any_parameters_in_the_box_give_an_allowed_design(problem):
    entry, rng = Entry(load(problem), 1), np.random.default_rng(0)
    (constraint,) = entry.problem.space.constraints
    assert set(constraint.terms.values()) == {1}, "scaling is written for plain sums"
    for _ in range(200):
        wanted = {name: rng.uniform(v.low, v.high) for name, v in entry.box().items()}
        design = entry.problem.space.checked(entry.design(wanted))
        total = sum(round(wanted[name]) for name in constraint.terms)
        assert sum(design[name] for name in constraint.terms) == min(total, constraint.bound)


def test_a_sum_that_is_too_large_keeps_its_proportions():
    entry, design = Entry(load("capacity"), 1), [3, 7, 14, 12, 25, 10, 30, 29]
    doubled = {name: 2 * value for name, value in zip(OPTIMUM, design, strict=True)}
    assert list(entry.design(doubled).values()) == design


def test_only_wide_integers_are_offered_as_reals():
    wide, narrow = (Entry(load(name), 1).box(WIDEST_STEPPED) for name in ("warehouse", "clinic"))
    assert {type(variable).__name__ for variable in wide.values()} == {"Real"}
    assert {type(variable).__name__ for variable in narrow.values()} == {"Integer"}


def test_peers_get_the_history_and_a_penalty_only_over_the_limit():
    entry = Entry(load("clinic"), 1)
    assert len(entry.history()) == 40
    assert entry.penalised({"cost": 5000, "wait": 19}) == 5000
    assert entry.penalised({"cost": 5000, "wait": 22}) == pytest.approx(5500)


def test_breaking_a_limit_does_not_pay():
    task = load("clinic")
    thin = dict.fromkeys(task.fallback, 2)
    assert task.truth(thin) < task.truth(task.fallback)
    assert not task.feasible(thin)
    assert task.feasible(task.fallback)
    assert task.score(thin) == task.score(task.fallback) == task.truth(task.fallback)


def test_the_quick_clinic_gives_the_example_s_results():
    rng = np.random.default_rng(0)
    for seed in range(15):
        design = {name: int(rng.integers(1, 7)) for name in load("clinic").fallback}
        expected = quick_clinic.clinic.simulate(design, seed)
        assert quick_clinic.simulate(design, seed) == pytest.approx(expected)


def test_only_the_variants_show_internal_outputs_and_only_auto_runs_them():
    assert list(load("warehouse").simulate(OPTIMUM, 1)) == ["cost"]
    assert load("warehouse-skeleton").keywords["causes"]["cost_1"] == ["target_1"]
    assert load("warehouse-wrong").keywords["causes"]["cost_1"] == ["target_4"]
    chosen = methods.cases(problems=list(VARIANTS))
    assert {case["method"] for case in chosen} == {"auto"}


def test_a_pick_is_scored_by_its_truth_and_not_its_claim(stand_in):
    row = methods.measure("warehouse", "tpe", 1)
    assert row["score"] == row["true"] == load("warehouse").best != row["claimed"]
    assert row["spent"] == 1


def test_a_claim_is_in_the_objective_s_own_direction():
    entry, design = Entry(load("paramesti"), 1), {"x1": 2.0, "x2": 5.0}
    assert entry.pick(design, entry.loss({"objective": -4.5})) == Pick(design, -4.5)
    assert entry.loss({"objective": -4.5}) < entry.loss({"objective": -6})


def test_the_command_resumes_and_redoes_only_the_chosen_rows(stand_in, tmp_path):
    def run(words):
        stand_in.clear()
        peers.main(["--results", str(tmp_path), "--problems", "warehouse", *words.split()])
        return stand_in

    assert run("--methods tpe ngopt --seeds 1-2") == [1, 1, 2, 2]
    assert run("--methods tpe --seeds 1-3") == [3]
    assert run("--methods tpe --seeds 2 --redo") == [2]
    assert len(store.rows_in(tmp_path)) == 5
    assert run("--methods tpe --redo --no-run") == []
    assert [row["method"] for row in store.rows_in(tmp_path)] == ["ngopt", "ngopt"]
    for bad in ("--redo", "--seeds 3-1", "--write", "--methods tpe --problems queue-outputs"):
        with pytest.raises(SystemExit):
            run(bad)
    assert len(store.rows_in(tmp_path)) == 2


def test_intervals_are_student_s_and_welch_s():
    first, second = [1.0, 2.0, 4.0, 7.0], [3.0, 9.0, 20.0]
    for found, test in (
        (interval(first), stats.ttest_1samp(first, 0)),
        (difference(first, second), stats.ttest_ind(first, second, equal_var=False)),
    ):
        assert (found.low, found.high) == pytest.approx(tuple(test.confidence_interval()))
    assert difference(first, [100.0]).half == math.inf


@pytest.mark.parametrize(
    ("ours", "sign", "verdict"),
    [(9, 1, "ahead"), (10, 1, "tie"), (11, 1, "behind"), (11, -1, "behind"), (13, -1, "ahead")],
)
def test_the_verdict_is_against_the_best_peer(ours, sign, verdict):
    assert standing(around(ours), {"a": around(10), "b": around(12)}, sign).verdict == verdict


def test_a_best_peer_with_few_seeds_hides_no_loss():
    found = standing(around(11), {"few": [7.0, 11.0], "many": around(10)}, 1)
    assert found.lead.low < 0 < found.lead.high
    assert (found.verdict, found.beaten_by) == ("behind", ("many",))


def test_a_lead_over_only_the_peers_with_all_seeds_is_a_tie(tmp_path):
    groups = ("auto", around(22)), ("tpe", around(30)), ("gp", [24.0, 30.0])
    made = tables(scores_of(tmp_path, *(("san", *group) for group in groups)))
    assert "**tie**: +5.0 ± 38.1; ahead of the peers with 20 seeds" in made["verdicts"]
    assert "| at least 5 of 8 | 0 of 1 |" in made["targets"]


def test_targets_are_met_missed_or_not_run(tmp_path):
    best = load("warehouse").best
    scores = scores_of(
        tmp_path,
        ("warehouse", "auto", around(1.08 * best)),
        ("warehouse-skeleton", "auto", around(1.04 * best)),
        ("warehouse-wrong", "auto", around(1.12 * best)),
        ("san", "auto", around(22, count=5)),
    )
    scores.suggestions = [{"size": 50, "simwright": 0.06, "optuna": 0.1}]
    scores.long_runs = [{"size": 1000, "wall": 200, "peak_mb": 900}]
    assert [line[-1] for line in targets(scores)] == [
        *("met", "**missed**", "met", "not run", "met, on 5 of 20 seeds", "not run", "not run"),
        *("**missed**", "not run", "not run", "met", "not run"),
    ]


def test_a_loss_is_shown_and_the_page_around_the_markers_is_kept(tmp_path):
    groups = [(p, "tpe", around(30)) for p in PROBLEMS] + [
        (p, "auto", around(20)) for p in PROBLEMS
    ]
    made = tables(scores_of(tmp_path, *groups))
    assert made["verdicts"].count("**ahead**: +10.0") == 5
    assert "**behind**: -10.00" in made["verdicts"].splitlines()[-1]
    assert "| none | 1 of 8 | **missed** |" in made["targets"]
    assert "| 7 of 8 | met |" in made["targets"]
    page = "Before\n<!-- table: verdicts -->\n{}<!-- end of table -->\nAfter\n"
    assert filled(page.format("stale\n"), made) == page.format(f"\n{made['verdicts']}\n")


def test_the_pages_show_the_raw_rows():
    made = tables(Scores(RESULTS))
    for page in (path.read_text("utf-8") for path in peers.PAGES):
        assert MARKED.search(page)
        assert page == filled(page, made), "run `python benchmarks/peers.py --no-run --write`"
