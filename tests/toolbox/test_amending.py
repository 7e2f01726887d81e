"""A change in mid-run holds from then on, keeps what was paid for, and survives a kill."""

from unittest import mock

import pytest

import simwright as sw
from simwright.core.errors import InputError
from simwright.runtime.study_file import read_study_file
from support.commands import simwright
from support.toolbox import STUDY, User


def test_a_new_constraint_and_method_hold_for_the_rest_of_the_run(folder):
    user = User(folder, simulators=["clinic.toml"])
    assert user("start_run", stop_after=20).data["status"] == "paused"
    before = user.rows()
    assert any(row.design["nurses"] > 5 for row in before)
    user("amend_study", constraints=["nurses <= 5"])
    assert user("amend_study", method="ga").data["left"] == 60
    answer = user("resume_run")
    rows = user.rows()
    assert rows[:20] == before
    assert len(rows) == len(user.calls) == 80
    assert all(row.design["nurses"] <= 5 for row in rows[20:])
    assert {row.method for row in rows[20:] if row.phase == "search"} == {"ga"}
    assert answer.data["design"] == {"nurses": 5, "doctors": 3}
    confirming = {row.seed for row in rows if row.phase == "confirm"}
    assert not confirming & {row.seed for row in rows if row.phase != "confirm"}
    assert [(own["position"], own["leg"]) for own in user.records("intervention")] == [(20, 1)] * 2
    said = "changed after replication 20: added the constraint nurses"
    assert said in answer.text
    assert said in (folder / "runs/clinic-1/report.html").read_text()
    assert "keeps the study that it began with" not in user.plans[-1].text
    assert sw.run(folder / "clinic.toml").design["nurses"] <= 5


def test_a_finished_run_says_how_much_more_it_needs(user):
    assert user("start_run").data["design"]["nurses"] > 5
    needed = user("amend_study", variables={"nurses": {"high": 5}}).data["more_budget_needed"]
    assert "The answer is from before it" in user("run_status").text
    with pytest.raises(InputError, match=f"at least {needed} more"):
        user("resume_run")
    with pytest.raises(InputError, match="needs more budget"):
        user("extend_run", more=needed - 1)
    assert len(user.calls) == 80
    paused = user("extend_run", more=needed, stop_after=1)
    assert "still stands" not in paused.text
    assert user("resume_run").data["design"]["nurses"] <= 5
    assert read_study_file(user.folder / "clinic.toml")[0]["budget"] == 80 + needed


def test_the_command_line_takes_up_a_change_that_waits(user):
    user("start_run", stop_after=15)
    user("amend_study", constraints=["nurses <= 5"], budget=60)
    ended = simwright("resume", user.folder / "runs/clinic-1", "--json")
    assert (ended.json["evaluations"], ended.json["design"]["nurses"]) == (60, 5)


def test_a_change_that_is_undone_costs_nothing(user):
    answer = user("start_run")
    user("amend_study", constraints=["nurses <= 5"])
    user("amend_study", remove_constraints=["nurses<=5"])
    assert user("resume_run").text == answer.text
    keys = read_study_file(user.folder / "clinic.toml")[0]
    assert keys["baseline"] == {"nurses": 6, "doctors": 4}
    assert "rules out" not in (user.folder / "clinic.toml").read_text()


def test_auto_goes_on_with_a_choice_dropped_bounds_narrowed_and_another_objective(folder):
    triage = 'triage = { type = "choice", values = ["fifo", "urgent", "mixed"] }\n'
    text = STUDY.replace("baseline", "# baseline").replace('constraints = ["wait <= 19.5"]', "")
    (folder / "clinic.toml").write_text(text + triage)
    user = User(folder, simulators=["clinic.toml"])
    user("start_run", stop_after=40)
    narrowed = {"triage": ["fifo", "mixed"], "doctors": [1, 3]}
    user("amend_study", variables=narrowed, minimize="wait", method="auto", budget=66)
    answer = user("resume_run")
    assert answer.data["objective"] == "wait"
    assert answer.data["design"] == {"nurses": 8, "doctors": 3, "triage": "mixed"}
    assert user.records("steering")
    for row in user.rows()[40:]:
        assert row.design["triage"] != "urgent"
        assert row.design["doctors"] <= 3


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"variables": {"beds": [1, 9]}, "baseline": {"beds": 2}}, "gain or lose a variable"),
        ({"variables": {"nurses": {"type": "real", "low": 3, "high": 8}}}, "the type"),
        ({"minimize": "profit", "more": {"outputs": ["profit"]}}, "did not record 'profit'"),
        ({"more": {"seed": 5}}, "cannot change its seed"),
    ],
)
def test_what_a_run_cannot_take_changes_nothing(user, change, reason):
    user("start_run", stop_after=5)
    with pytest.raises(InputError, match=reason):
        user("amend_study", **change)
    assert (user.folder / "clinic.toml").read_text() == STUDY
    user("amend_study", **change, study_only=True)
    assert (user.folder / "clinic.toml").read_text() != STUDY
    assert not user.records("intervention")


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    "step",
    [
        "graphs.toolbox.amendments._write_study",
        "runtime.amending.amend",
        "graphs.toolbox.amendments.publish",
        "runtime.amending.mark_applied",
        "graphs.search.graph.confirm_winner",
    ],
)
def test_calls_that_are_cut_short_and_repeated_do_their_work_once(user, step):
    change = {"constraints": ["nurses <= 5"], "remove_constraints": ["wait <= 19.5"]}
    calls = [("start_run", {"stop_after": 9}), ("amend_study", change), ("extend_run", {"more": 5})]

    def converse():
        tools = User(user.folder, simulators=["clinic.toml"]).tools
        return [tools[name].run(arguments, name) for name, arguments in calls]

    with mock.patch(f"simwright.{step}", side_effect=Killed), pytest.raises(Killed):
        converse()
    assert converse() == converse()
    assert user.workspace.runs() == ["runs/clinic-1"]
    assert len(user.calls) == len(user.rows()) == 85
    assert (len(user.records("intervention")), len(user.records("leg"))) == (2, 2)


def test_a_world_searches_anew_within_the_new_bounds(user):
    user("draft_study", simulator="supply-chain", budget=160, method="otl", name="world")
    user("start_run", stop_after=60)
    assert all(row.design["tax"] > 0.02 for row in user.rows("runs/world-1")[-3:])
    user("amend_study", variables={"tax": {"high": 0.02}})
    design = user("resume_run").data["design"]
    assert max(row.design["tax"] for row in user.rows("runs/world-1")[60:]) <= 0.02
    assert sw.replay(user.folder / "runs/world-1").design == design
    with pytest.raises(InputError, match="world run cannot change its maximize, minimize"):
        user("amend_study", maximize="welfare")
    compared = user("compare_designs", against={"subsidy": 10}, replications=3, rounds=6)
    assert compared.data["spent"] == 36
    assert "agents were rules" in compared.text


def selection(user, **more):
    rows = "plan,nurses,doctors,guess\nlean,3,3,1\nmid,5,3,2\nrich,7,3,3\nlavish,9,3,4\n"
    (user.folder / "plans.csv").write_text(rows)
    more |= {"alternatives": "plans.csv", "predictions": "guess", "baseline": {"plan": "rich"}}
    keys = {"minimize": "wait", "constraints": ["nurses <= 8"], "budget": 90, "name": "plans"}
    user("draft_study", simulator="clinic.py", more=more, **keys)
    return user("start_run", stop_after=10)


@pytest.mark.parametrize("more", [{}, {"confidence": 0.95, "tolerance": 0.5}])
def test_a_selection_drops_the_rows_that_a_new_constraint_rules_out(user, more):
    assert "Planned" not in selection(user, **more).text
    assert "rules out today's design" in user("amend_study", constraints=["nurses <= 5"]).text
    answer = user("resume_run")
    assert "Use row 2, of 2 alternatives" in answer.text
    rows = user.rows("runs/plans-1")
    assert len(rows) == len(user.calls)
    assert {row.design["plan"] for row in rows[:10]} == {"lean", "mid", "rich"}
    assert {row.design["plan"] for row in rows[10:]} <= {"lean", "mid"}
    assert user("compare_designs").data["designs"][1]["design"]["nurses"] == 7
    assert sw.run(user.folder / "plans.toml").design == answer.data["design"]
    with pytest.raises(InputError, match="cannot loosen 'nurses <= 8'"):
        user("amend_study", constraints=["nurses <= 9"])
    user("amend_study", constraints=["nurses <= 7"])
    answer = user("extend_run", more=60)
    assert answer.data["design"]["plan"] == "rich"
    assert answer.data["baseline"]


def test_a_selection_takes_a_limit_and_a_method_and_trials_of_named_rows(user):
    selection(user)
    user("amend_study", method="OCBA", constraints=["cost <= 150"])
    answer = user("resume_run", run="latest")
    assert answer.data["design"]["plan"] == "mid"
    assert answer.data["schedule"].startswith("ocba")
    for named in ({"plan": "lean"}, {"row": 1}, {"nurses": 3}):
        tried = user("compare_designs", design="best", against=named, replications=2)
        assert [own["design"]["nurses"] for own in tried.data["designs"]] == [5, 3]
    with pytest.raises(InputError, match="matches none of the alternatives"):
        user("evaluate_design", design={"plan": "lavish"})


def test_a_selections_baseline_is_a_whole_row_whatever_its_columns_are_called(user):
    (user.folder / "plans.csv").write_text("nurses,doctors,workers\n3,3,6\n5,4,9\n")
    keys = {"baseline": {"nurses": 3, "doctors": 3, "workers": 6}, "name": "plans"}
    more = {"alternatives": "plans.csv"}
    user("draft_study", simulator="clinic.py", minimize="wait", more=more, **keys)
    said = user("amend_study", baseline={"workers": 9}).text
    assert "Baseline: nurses = 5, doctors = 4, workers = 9." in said
