"""A constraint on variables is obeyed or refused, and never taken for a limit on outputs."""

import json
import random
import sqlite3
import unicodedata

import pytest

import simwright as sw
from simwright.core.constraints import parse_constraint, quote_names
from simwright.runtime.setup import prepare

KEYS = {"minimize": "cost", "budget": 60, "method": "random"}
NAMES = [
    "early-crew",
    "late crew",
    "pump.1-speed",
    "dose (mg)",
    "load[2]",
    "température d'eau",
    "2nd_line",
    "5%",
    "km/h",
    "R&D",
    "a\u00d7b",
    "crew",
    "early",
]


def problem(variables, *constraints, **keys):
    return prepare({"variables": variables, "constraints": [*constraints], **KEYS, **keys}).problem


def integers(*names):
    return {name: sw.Integer(0, 9) for name in names}


def test_any_sum_of_names_as_they_are_written_has_the_right_terms():
    rng = random.Random(0)
    names = [name for name in NAMES if name != "early"]
    for _ in range(200):
        terms = {name: rng.choice([-3, -1, 1, 2]) for name in rng.sample(names, 3)}
        text = " + ".join(f"{w}{rng.choice(['*', ' * '])}{name}" for name, w in terms.items())
        quoted = quote_names(f"({text})<=7", names)
        (constraint,) = parse_constraint(quoted)
        assert (constraint.terms, constraint.bound) == (terms, 7)
        assert quote_names(quoted, names) == quoted


@pytest.mark.parametrize("name", NAMES)
def test_trials_keep_to_a_constraint_on_an_unusual_name(name):
    study = sw.Study(integers(name, "other"), constraints=[f"{name} + other <= 4"], **KEYS)
    totals = [sum(trial.design.values()) for trial in study.ask(15)]
    assert len(totals) == 15
    assert max(totals) <= 4


def test_accents_match_however_they_are_encoded():
    composed, decomposed = (unicodedata.normalize(form, "débit") for form in ("NFC", "NFD"))
    for name, written in ((composed, decomposed), (decomposed, composed)):
        for text in (f"{written} <= 3", f"`{written}` <= 3"):
            found = problem(integers(name), text)
            assert not found.limits
            assert found.space.constraints[0].terms == {name: 1}


def test_shares_and_listed_outputs_need_no_backticks():
    variables = {"bed mix": sw.Shares(["day-care", "acute"])}
    found = problem(variables, "bed mix.day-care >= 0.3", "p95-wait <= 9", outputs=["p95-wait"])
    assert found.space.constraints[0].terms == {"bed mix.day-care": -1}
    assert found.targets == ("cost", "p95-wait")


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("early-crew", "early_crew"),
        ("early-crew", "Early-Crew"),
        ("early-crew", "early - crew"),
        ("early-crew", "early-crwe"),
        ("early-crew", "earlyCrew"),
        ("early_crew", "early-crew"),
        ("early_crew", "early crew"),
        ("early crew", "early.crew"),
        ("débit", "debit"),
        ("doctors", "docters"),
        ("beds", "bed"),
        ("dose (mg)", "dose"),
        ("x_1", "x1"),
        ("x1", "x3"),
        ("x-1", "X-1"),
        ("early-crew", "daily-crew"),
    ],
)
def test_another_spelling_of_a_variable_is_refused_with_the_right_one(name, written):
    with pytest.raises(sw.InputError) as caught:
        problem(integers(name), f"{written} <= 4")
    assert f"Did you mean {name!r}?" in str(caught.value)


@pytest.mark.parametrize(
    "text",
    ["late <= 0.05", "wait_time <= 9", "rate_of_loss <= 2", "served - lost >= 3", "slow <= 20"],
)
def test_an_output_that_only_resembles_a_variable_is_a_limit(text):
    variables = integers("rate", "wait") | {"pace": sw.Choice(["slow", "fast"])}
    assert [limit.text for limit in problem(variables, text).limits] == [text]


def test_a_name_that_is_also_arithmetic_is_refused_and_the_advice_works():
    variables = integers("a", "b", "a-b")
    with pytest.raises(sw.InputError, match=r"`a-b` in backticks.*write a - b"):
        problem(variables, "a-b <= 1")
    assert problem(variables, "`a-b` <= 1").space.constraints[0].terms == {"a-b": 1}
    assert problem(variables, "a - b <= 1").space.constraints[0].terms == {"a": 1, "b": -1}


MACHINES = {"oven": sw.Choice(["gas", "wood fired"]), "trays": sw.Choice([2, 4])}


@pytest.mark.parametrize(
    "reference",
    [
        "oven.gas",
        "oven_gas",
        "ovenGas",
        "gas_oven",
        "oven_is_gas",
        "`oven=gas`",
        "`oven == 'gas'`",
        "`oven[gas]`",
        "`oven: wood fired`",
        "oven['gas']",
        "oven.coal",
        "oven-gas",
        "gas",
        "is_gas",
        "trays.4",
        "trays_4",
        "oven",
    ],
)
def test_a_value_of_a_choice_is_refused_with_advice(reference):
    with pytest.raises(sw.InputError, match=r"value in quotes|as in oven == 'gas'"):
        problem(MACHINES | integers("bakers"), f"{reference} + bakers <= 1")


def test_arithmetic_inside_backticks_is_refused():
    with pytest.raises(sw.InputError, match="around single names"):
        problem(integers("a", "b"), "`a + b` <= 3")


def test_a_selection_leaves_out_the_rows_that_break_a_constraint_on_such_a_column():
    rows = [{"night-staff": n, "site": site} for n, site in enumerate(["east", "west", "quay"])]
    keys = {"maximize": "y", "budget": 9, "deterministic": True}

    def select(text):
        return sw.select(lambda design, _: design["night-staff"], rows, constraints=[text], **keys)

    assert select("night-staff <= 1").design == rows[1]
    for text in ("Night_Staff <= 1", "site.quay <= 0"):
        with pytest.raises(sw.InputError, match=r"night-staff|choice 'site'"):
            select(text)


def test_a_calibration_reads_such_names_too():
    keys = {
        "variables": {"feed-rate": sw.Real(0, 9)},
        "parameters": {"wear-rate": sw.Real(0, 1)},
        "field_data": [{"feed-rate": n, "cost": n} for n in range(5)],
        "minimize": "cost",
        "budget": 60,
    }
    found = prepare(keys | {"constraints": ["feed-rate <= 4"]}).problem
    assert not found.limits
    assert found.space.constraints[0].terms == {"feed-rate": 1}
    with pytest.raises(sw.InputError, match="'wear-rate' is an unknown parameter"):
        prepare(keys | {"constraints": ["wear-rate <= 0.5"]})


def test_a_stored_study_whose_constraint_was_misread_opens_but_hands_out_no_more(tmp_path):
    sw.Study(integers("early-crew"), out=tmp_path / "lab", **KEYS).ask(2)
    with sqlite3.connect(tmp_path / "lab" / "journal.sqlite") as journal:
        (stored,) = journal.execute("SELECT value FROM records WHERE kind = 'study'").fetchone()
        study = json.loads(stored)
        study["spec"]["constraints"] = ["early-crew <= 3"]
        journal.execute("UPDATE records SET value = ? WHERE kind = 'study'", [json.dumps(study)])
    journal.close()
    opened = sw.Study.open(tmp_path / "lab")
    assert len(opened.pending()) == 2
    assert opened.result().status == "paused"
    with pytest.raises(sw.InputError, match="'early-crew <= 3' taken for a limit on outputs"):
        opened.ask()
