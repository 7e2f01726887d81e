"""A choice's values reach the simulator, and come back in the answer, as they were written."""

import dataclasses
import enum
import json
import random
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import simwright as sw
from simwright.core.stored_choices import restore_value, stored_form
from simwright.runtime.spec import read_variable, write_variable
from support.commands import simwright
from support.small_world import market


class Mode(enum.Enum):
    FAST = "f"
    EXACT = "e"


class Level(enum.IntEnum):
    LOW = 2
    HIGH = 3


class Grid(NamedTuple):
    rows: int
    columns: int


VALUES = [None, "None", True, 1, (8, 4), [8, 4], {"k": (1,)}, Mode.FAST, Level.HIGH, Grid(2, 3), ()]
KEYS = {"minimize": "cost", "budget": 60, "method": "sobol"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def preferring(best, seen=None):
    """A simulator that knows its favourite by `repr`, which tells True from 1."""

    def simulate(design, seed):
        if seen is not None:
            seen.add(repr(design["v"]))
        return 10 * (repr(design["v"]) != repr(best)) + random.Random(seed).random()

    return simulate


def test_every_value_survives_the_journal_under_a_label_of_its_own():
    table = json.loads(json.dumps(write_variable(read_variable("v", sw.Choice(VALUES)))))
    choice = read_variable("v", table)
    assert len({*choice.values}) == len(VALUES)
    assert [repr(choice.written(label)) for label in choice.values] == [*map(repr, VALUES)]
    assert [choice.find(value) for value in VALUES] == [*choice.values]


@pytest.mark.parametrize("best", [None, True, Mode.FAST])
def test_the_best_value_is_simulated_and_returned_as_written(best):
    seen = set()
    answer = sw.optimize(preferring(best, seen), {"v": sw.Choice(VALUES)}, **KEYS)
    assert repr(answer.design["v"]) == repr(best)
    assert seen == {*map(repr, VALUES)}


def test_a_stored_run_keeps_them_in_its_result_export_report_resume_and_history():
    variables, simulate = {"v": sw.Choice(VALUES)}, preferring((8, 4))
    sw.optimize(simulate, variables, out="run", baseline={"v": None}, **KEYS)
    assert json.loads(Path("run/result.json").read_text())["design"] == {"v": [8, 4]}
    assert "(8, 4)" in Path("run/report.html").read_text()
    answer = sw.resume("run", simulate, budget=90)
    assert answer.design == {"v": (8, 4)}
    assert answer.gain.mean == pytest.approx(10)
    Path("past.csv").write_text(simwright("export", "run").out)
    study = sw.Study(variables, history="past.csv", **KEYS)
    assert study.recommend().design == {"v": (8, 4)}


@pytest.mark.parametrize("best", [None, True, {"k": (1,)}])
def test_rows_of_history_may_hold_the_values_themselves(best):
    values = [value for value in VALUES if value != "None"]
    rows = [{"v": v, "cost": preferring(best)({"v": v}, n)} for n in range(3) for v in values]
    study = sw.Study({"v": sw.Choice(values)}, history=rows, **KEYS)
    assert repr(study.recommend().design["v"]) == repr(best)


def test_trials_hold_the_values_and_a_sheet_their_labels():
    study = sw.Study({"v": sw.Choice(VALUES)}, out="lab", **KEYS)
    asked = study.ask(30)
    assert {repr(trial.design["v"]) for trial in asked} == {*map(repr, VALUES)}
    assert repr(sw.Study.open("lab").pending()) == repr(asked)
    for trial in asked[:15]:
        study.tell(trial, 1.0)
    sheet = simwright("ask", "lab", "--pending").out
    Path("sheet.csv").write_text(sheet.replace(",,,\n", ",2.0,,\n"))
    assert "Recorded 15 new results" in simwright("tell", "lab", "sheet.csv").err


def test_a_worker_gets_the_very_member_of_a_local_enum():
    class Fuel(enum.Enum):
        GAS = 1
        OIL = 2

    def simulate(design, seed):
        return (design["fuel"] is not Fuel.OIL) + (design["size"] != (3, None))

    variables = {"fuel": sw.Choice(Fuel), "size": sw.Choice([None, (3, None)])}
    answer = sw.optimize(simulate, variables, deterministic=True, timeout=60, **KEYS)
    assert answer.design["fuel"] is Fuel.OIL
    assert answer.estimate.mean == 0


def test_a_world_gets_the_values():
    world = dataclasses.replace(
        market(),
        variables={"tax": sw.Real(1, 2), "mode": sw.Choice([None, Mode.FAST])},
        start={"tax": 1, "mode": None},
        score=lambda scene: {"revenue": {None: 0, Mode.FAST: 5}[scene.design["mode"]]},
    )
    assert sw.optimize(world, budget=300, method="random").design["mode"] is Mode.FAST


def test_numpy_values_are_plain_ones_and_an_int_enum_may_be_constrained():
    choice = sw.Choice([np.int64(3), np.str_("a"), np.bool_(True), np.array([1, 2])])
    assert repr(choice.values) == "(3, 'a', True, [1, 2])"
    study = sw.Study({"v": sw.Choice(Level)}, constraints=["v <= 2"], **KEYS)
    assert {repr(trial.design["v"]) for trial in study.ask(5)} == {repr(Level.LOW)}


@pytest.mark.parametrize("value", [len, object(), {1, 2}, (1, float("nan")), b"raw", 2j])
def test_a_value_that_cannot_be_stored_is_refused(value):
    with pytest.raises(sw.InputError, match=r"cannot be stored.*give a name"):
        sw.Choice(["fine", value])


@pytest.mark.parametrize("values", [[1, 1.0], [None, None], [(1, 2), (1, 2)]])
def test_a_value_may_be_listed_once(values):
    with pytest.raises(sw.InputError, match="twice"):
        sw.Choice(values)


def test_an_enum_that_the_program_has_not_defined_is_named():
    form = stored_form(Mode.FAST) | {"class": ["elsewhere", "Unheard"]}
    with pytest.raises(sw.InputError, match="class Unheard of the module elsewhere"):
        restore_value(form)
