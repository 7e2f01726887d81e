"""`simwright export` for a run in a world: its rounds, and its transcript."""

import pytest

import simwright as sw
from simwright.core.rounds import ROUND
from simwright.runtime.folder import JOURNAL
from simwright.runtime.journal import Journal
from support.commands import simwright
from support.world_journals import TEXT, begin_world, move, role

ROLES = {
    "seller": role("seller", attributes=["greed"]),
    "crier": role("crier", actions={"ad": TEXT}),
}
FORMULA = '=HYPERLINK("x"), and\na second line'


def write(folder, variable="tax"):
    with Journal(folder / JOURNAL, create=True) as journal:
        run = begin_world(journal, ROLES, {variable: sw.Real(0, 1)}, {variable: 0.25})
        seller = move(
            "big-1",
            FORMULA,
            {"price": -0.1},
            persona="Ann",
            attributes={"greed": 2},
            own={"stock": [1, 2]},
            clipped=["price"],
            fallback="not JSON",
        )
        moves = {"seller": seller, "crier": move(action={"ad": "@all"})}
        run.play(moves, y=3.5, branch="plus")
        run.fail("KeyError: stall\nTraceback")
        run.play(moves, branch="confirm", design={variable: 0.5})
        # Stored again, so that the first round's record comes last.
        first = journal.get(ROUND, "0")
        journal._db.execute("DELETE FROM records WHERE kind = ? AND key = '0'", (ROUND,))
        journal.put(ROUND, "0", first)


def test_rounds_come_in_order_with_their_branches(tmp_path):
    write(tmp_path)
    assert simwright("export", tmp_path).out.splitlines() == [
        "round,phase,branch,method,seed,status,tax,y,seconds,error",
        "1,search,plus,otl,7,ok,0.25,3.5,,",
        "2,search,,otl,7,failed,0.25,,,KeyError: stall",
        "3,confirm,confirm,,7,ok,0.5,1.0,,",
    ]


def test_the_transcript_has_a_row_for_each_move_and_no_formula(tmp_path):
    write(tmp_path)
    rows = simwright("export", tmp_path, "--transcript").rows
    assert [row["round"] + row["agent"] for row in rows] == [
        "1seller",
        "1crier",
        "3seller",
        "3crier",
    ]
    assert list(rows[2].items()) == [
        *{"round": "3", "phase": "confirm", "branch": "confirm", "tax": "0.5"}.items(),
        *{"agent": "seller", "role": "seller", "persona": "Ann", "attribute.greed": "2"}.items(),
        *{"own.stock": "[1, 2]", "action.price": "-0.1", "action.ad": ""}.items(),
        *{"reason": f"'{FORMULA}", "by": "big-1", "clipped": "price"}.items(),
        ("fallback", "not JSON"),
    ]
    assert (rows[3]["action.ad"], rows[3]["by"], rows[3]["persona"]) == ("'@all", "rule", "")


@pytest.mark.parametrize(("name", "flags"), [("branch", []), ("role", ["--transcript"])])
def test_a_variable_keeps_a_name_that_is_also_ours(tmp_path, name, flags):
    write(tmp_path, name)
    first = simwright("export", tmp_path, *flags).rows[0]
    assert first[name] == "0.25"
    assert first[f"run.{name}"] in ("plus", "seller")


def test_a_run_with_no_rounds_has_only_a_header(tmp_path):
    with Journal(tmp_path / JOURNAL, create=True) as journal:
        begin_world(journal, ROLES)
    for flags in ([], ["--transcript"]):
        (header,) = simwright("export", tmp_path, *flags).out.splitlines()
        assert header.startswith("round,phase,branch,")


def test_a_run_without_agents_has_no_transcript(tmp_path):
    sw.Study({"x": sw.Real(0, 1)}, minimize="y", budget=30, method="random", out=tmp_path / "run")
    ended = simwright("export", tmp_path / "run", "--transcript")
    assert (ended.code, ended.out) == (2, "")
    assert "has no agents" in " ".join(ended.err.split())
