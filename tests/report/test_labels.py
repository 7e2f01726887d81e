import pytest

import simwright as sw
from simwright.core.labels import Labels, with_unit
from simwright.runtime.run import Run

STUDY = """
minimize = "cost"
budget = 16
planning = "off"

[simulator]
python = "model.py:simulate"

[variables]
staff = { type = "integer", low = 1, high = 9, label = "Staff on duty", unit = "people" }
mode = { type = "choice", values = ["a", "b"], label = "Way of working" }

[outputs]
cost = { label = "Daily cost", unit = "$", description = "wages and waiting" }
budget = { unit = "hours" }
"""


def simulate(design, seed):
    return {"cost": design["staff"] + seed % 7}


def labels_of(folder):
    with Run.open(folder) as run:
        return run.labels


@pytest.mark.parametrize(
    ("number", "unit", "expected"),
    [
        ("4.2", "minutes", "4.2 minutes"),
        ("12", "%", "12%"),
        ("-30", "$ per day", "-$30 per day"),
        ("+1,200", "€/week", "+€1,200/week"),
        ("3", "°C", "3°C"),
        ("3", "", "3"),
    ],
)
def test_a_unit_goes_where_people_write_it(number, unit, expected):
    assert with_unit(number, unit) == expected


def test_a_name_without_a_label_stands_for_itself_and_a_part_takes_its_variables_label():
    labels = Labels({"rooms": {"label": "Rooms"}, "wait": {"unit": "min"}})
    titles = [labels.title(name) for name in ("rooms.adult", "wait", "a.b")]
    assert titles == ["Rooms: adult", "wait (min)", "a.b"]


def test_every_type_of_variable_takes_a_label_and_labels_takes_precedence(tmp_path):
    variables = {
        "staff": sw.Integer(1, 9, label="Staff", unit="people"),
        "rate": sw.Real(0, 1, label="Rate"),
        "size": sw.Choice([(1, 2), None], label="Size", unit="m"),
        "rooms": sw.Shares(["a", "b"], label="Rooms"),
        "order": sw.Permutation(["a", "b"], label="Order\n\x1bof jobs"),
        "depots": sw.Subset(["a", "b"], label="Depots"),
    }
    keys = {"minimize": "cost", "budget": 14, "planning": "off"}
    labels = {"staff": "Nurses", "cost": {"unit": "$"}}
    sw.optimize(simulate, variables, labels=labels, out=tmp_path / "run", **keys)
    assert [labels_of(tmp_path / "run").title(name) for name in [*variables, "cost"]] == [
        *("Nurses (people)", "Rate", "Size (m)", "Rooms", "Order of jobs", "Depots", "cost ($)")
    ]
    sw.resume(tmp_path / "run", labels={"cost": "Cost"})
    assert labels_of(tmp_path / "run").title("cost") == "Cost ($)"


def test_a_resume_takes_up_edited_labels_without_a_complaint(tmp_path, capsys):
    (tmp_path / "model.py").write_text("def simulate(d, seed): return d['staff'] + seed % 7")
    (study := tmp_path / "study.toml").write_text(STUDY)
    sw.run(study, out=(folder := tmp_path / "run"))
    assert labels_of(folder).title("budget") == "budget (hours)"
    edited = STUDY.replace("Staff on duty", "Crew").replace(', unit = "$"', "")
    study.write_text(edited + 'wait = { label = "Wait" }\n[labels]\nmode = "Mode"\n')
    assert sw.resume(folder, budget=32, progress=True).evaluations == 32
    assert "changed" not in capsys.readouterr().err
    titles = [labels_of(folder).title(name) for name in ("staff", "cost", "wait", "mode")]
    assert titles == ["Crew (people)", "Daily cost", "Wait", "Mode"]
    study.write_text(STUDY)
    sw.resume(folder)
    assert [labels_of(folder).title(name) for name in ("cost", "wait")] == [
        "Daily cost ($)",
        "wait",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"labels": {"cost": 3}}, "cost is 3. Give its label as text"),
        ({"labels": {"cost": {"units": "$"}}}, "unknown key 'units'. Did you mean 'unit'"),
        ({"outputs": {"cost": {"label": 3}}}, "cost.label is 3. Give text"),
        ({"labels": {"cost": "x" * 201}}, "the limit is 200"),
        ({"labels": ["cost"]}, "labels should be a table"),
    ],
)
def test_a_bad_label_is_refused(keys, message):
    with pytest.raises(sw.InputError, match=message):
        sw.optimize(simulate, {"staff": sw.Integer(1, 9)}, minimize="cost", budget=20, **keys)
