"""What models really write: outputs that do not exist, and plain meanings in loose forms."""

import pytest

from simwright.core.errors import InputError
from simwright.graphs.toolbox.python_source import returned_keys
from simwright.runtime.study_file import read_study_file
from support.toolbox import STUDY, User

SHIFTS = {"nurses_early": [1, 6], "nurses_late": [1, 6]}
SPELT = "def simulate(design, seed):\n    return {'cost': seed % 7, 'wait': 1}\n"
OPAQUE = "def simulate(design, seed):\n    return dict([('cost', seed % 7), ('wait', 1)])\n"


def drafted(user, source, **keys):
    (user.folder / "shifts.py").write_text(source)
    keys = {"minimize": "cost", "variables": SHIFTS, "method": "random"} | keys
    return user("draft_study", simulator="shifts.py", **keys)


@pytest.mark.parametrize("source", [SPELT, OPAQUE])
def test_a_part_of_a_variables_name_is_no_output(user, source):
    advice = r"Bound each of nurses_early, nurses_late, or their total: nurses_early \+ nurses_late"
    with pytest.raises(InputError, match=advice):
        drafted(user, source, constraints=["nurses <= 5"])
    drafted(user, source)
    with pytest.raises(InputError, match=advice):
        user("amend_study", constraints=["nurses <= 5"])
    assert "constraints" not in read_study_file(user.folder / "shifts.toml")[0]
    user("amend_study", constraints=["nurses <= 5"], more={"outputs": ["nurses"]})


def test_the_source_tells_which_outputs_there_are(user):
    for keys in ({"constraints": ["waiting_time <= 20"]}, {"minimize": "total_cost"}):
        with pytest.raises(InputError, match="outputs are cost, wait"):
            drafted(user, SPELT, **keys)
    drafted(user, SPELT.replace("wait", "nurses"), constraints=["nurses <= 5"])


def test_a_run_tells_until_the_simulator_changes(user):
    drafted(user, OPAQUE, constraints=["wait <= 20"])
    user("start_run", stop_after=2)
    with pytest.raises(InputError, match="outputs are cost, wait"):
        drafted(user, OPAQUE, constraints=["queue <= 3"])
    drafted(user, OPAQUE.replace("wait", "queue"), constraints=["queue <= 3"])


def test_a_bare_number_goes_by_any_name(user):
    source = "def simulate(design, seed):\n    return seed % 7\n"
    drafted(user, source)
    user("start_run", stop_after=2)
    drafted(user, source, minimize="loss")


@pytest.mark.parametrize(
    ("body", "outputs"),
    [
        ("def f():\n if 1: return dict(a=1)\n def g(): return 2\n return {'b': 1}", ["a", "b"]),
        ("def f(): return {'a': 1, **more}", None),
        ("def f(): return dict(a=1, **more)", None),
        ("def f(): return {f'{a}_wait': 1}", None),
        ("def f():\n if 1: return {'a': 1}\n return other()", None),
        ("@extended\ndef f(): return {'a': 1}", None),
        ("def f(): return {'a': 1}\nf = extended(f)", None),
    ],
)
def test_only_a_function_that_spells_out_every_output_is_believed(tmp_path, body, outputs):
    (path := tmp_path / "own.py").write_text(body)
    assert returned_keys(path, "f") == outputs


def test_loose_forms_with_one_meaning_are_taken(folder):
    user = User(folder, simulators=["clinic.toml"])
    user("draft_study", simulator="clinic.py", constraints="wait < 20", name="mine")
    user(
        "amend_study",
        study="current",
        method="GA",
        variables={"doctors": {"type": "int", "max": 4}},
        constraints=["nurses <= 7, doctors >= 2 and cost <= 300"],
    )
    keys = read_study_file(folder / "mine.toml")[0]
    assert keys["constraints"] == ["wait < 20", "nurses <= 7", "doctors >= 2", "cost <= 300"]
    assert keys["variables"]["doctors"] == {"type": "integer", "low": 1, "high": 4}
    assert (keys["method"], keys["baseline"]) == ("ga", {"nurses": 6, "doctors": 4})
    assert (folder / "clinic.toml").read_text() == STUDY
    with pytest.raises(InputError, match="at character 10, before ',000'"):
        user("amend_study", constraints=["cost <= 1,000"])
