"""Ask and tell through sheets."""

import csv
import json
from pathlib import Path

from support.commands import Command, calls, exported, simwright


def sheet(rows, name="sheet.csv"):
    with Path(name).open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], delimiter=";")
        writer.writeheader()
        writer.writerows(rows)
    return name


def done(rows):
    return [row | {"cost": float(row["x"]) + int(row["seed"]) % 10 / 100} for row in rows]


def test_a_study_is_carried_out_sheet_by_sheet_and_then_extended():
    rows = simwright("ask", "study.toml", "-n", 4, "--out", "lab", "--budget", 12).rows
    filled = [*done(rows[:2]), rows[2] | {"error": "spilt"}, rows[3]]
    ended = simwright("tell", "lab", sheet(filled), "--json")
    assert (ended.code, ended.json["status"], ended.json["failures"]) == (0, "paused", 1)
    assert "Recorded 3 new results" in ended.err
    assert "1 pending" in ended.err
    assert simwright("ask", "lab", "--pending").rows == rows[3:]
    assert "pending. Tell each first" in simwright("ask", "lab", "--budget", 30).err
    assert "Recorded 1 new" in simwright("tell", "lab", sheet(filled[:3] + done(rows[3:]))).err

    for budget in (12, 24):
        while rows := simwright("ask", "lab", "-n", 9, "--budget", budget).rows:
            ended = simwright("tell", "lab", sheet(done(rows)), "--json")
        assert (ended.json["status"], ended.json["evaluations"]) == ("finished", budget)
        assert json.loads(Path("lab/result.json").read_text()) == ended.json
    assert not calls()


def test_a_sheet_with_one_bad_row_records_nothing():
    rows = done(simwright("ask", "study.toml", "-n", 2, "--out", "lab").rows)
    ended = simwright("tell", "lab", sheet([rows[0], rows[1] | {"replication": 9}]))
    assert ended.code == 2
    assert "Replication 9 was never asked for" in ended.err
    assert [row["status"] for row in exported("lab")] == ["", ""]


def test_processes_that_ask_at_once_take_turns():
    simwright("ask", "study.toml", "--out", "lab")
    with Command("ask", "lab", "-n", 3) as first, Command("ask", "lab", "-n", 3) as second:
        rows = first.end().rows + second.end().rows
    assert sorted(int(row["replication"]) for row in rows) == [2, 3, 4, 5, 6, 7]


def test_each_kind_of_run_names_its_own_command():
    simwright("ask", "study.toml", "--out", "lab")
    simwright("run", "study.toml", "--out", "out")
    assert "`simwright ask lab`" in simwright("resume", "lab").err
    assert "`simwright resume out`" in simwright("ask", "out").err


def test_a_sheet_for_other_designs_is_refused_but_rounding_is_not():
    rows = done(simwright("ask", "study.toml", "-n", 2, "--out", "lab").rows)
    for change in ({"x": abs(float(rows[1]["x"]) - 0.5)}, {"n": int(rows[1]["n"]) % 4 + 1}):
        ended = simwright("tell", "lab", sheet([rows[0], rows[1] | change]))
        assert ended.code == 2
        assert f"row 3: {next(iter(change))} is" in ended.err
    ended = simwright("tell", "lab", sheet([r | {"x": f"{float(r['x']):.2f}"} for r in rows]))
    assert "Recorded 2 new" in ended.err
    assert "`simwright ask lab`" in ended.out
