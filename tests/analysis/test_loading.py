"""Every kind of run that the first release stored is loaded, without the user's code."""

import io
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import simwright as sw
from support.commands import simwright

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
KINDS = ["search", "descent", "world", "agents", "selection", "contexts", "calibration", "tree"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = shutil.copytree(FIXTURES, tmp_path_factory.mktemp("stored") / "runs")
    for source in folder.rglob("*.py"):
        source.write_text("raise SystemExit('The code of the user was imported.')")
    return folder


@pytest.mark.parametrize("kind", [*KINDS, "told"])
def test_a_finished_run_gives_its_outputs_and_the_export_s_frame(stored, kind):
    folder = stored / kind / "finished"
    run, result = sw.load(folder), json.loads((folder / "result.json").read_text())
    assert run.answer.design == result["design"]
    assert run.answer.outputs[result["objective"]].mean == result["estimate"]["mean"]
    exported, frame = pd.read_csv(io.StringIO(simwright("export", folder).out)), run.frame()
    assert [*frame] == [*exported]
    numbers = [*exported.dropna(axis=1, how="all").select_dtypes("number")]
    pd.testing.assert_frame_equal(frame[numbers], exported[numbers], check_dtype=False)
    if kind in ("search", "descent", "told"):
        assert sum(run._analysis.importance().values()) == pytest.approx(1)
    else:
        with pytest.raises(sw.InputError, match="need independent replications of a search"):
            run.predict({})
    assert run.plot("progress").axes


@pytest.mark.parametrize("kind", KINDS)
def test_a_killed_run_is_loaded_as_it_stands(stored, kind):
    run = sw.load(stored / kind / "killed")
    assert (run.answer.status, run.answer.outputs) == ("paused", {})
    assert len(run.frame()) == run.answer.evaluations
    if kind == "search":
        assert run.predict({}).replications
        assert "The run is paused" in run._repr_html_()


def test_a_world_s_other_outputs_are_long_run_values(stored):
    run = sw.load(stored / "world" / "finished")
    rounds, traffic = run.frame().query("branch == 'confirm'"), run.answer.outputs["traffic"]
    assert traffic.low < rounds["traffic"].tail(len(rounds) // 2).mean() < traffic.high
    assert traffic.replications == run.answer.estimate.replications
    assert set(run.frame("transcript")["round"]) == set(run.frame()["round"])
