"""The keywords that editors complete, and the example notebook in a real kernel."""

import inspect
from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

import simwright as sw
from simwright.runtime.kind import KINDS
from simwright.runtime.spec import StudySpec

pytestmark = pytest.mark.integration

NOTEBOOK = Path(__file__).parents[2] / "examples" / "notebook" / "clinic.ipynb"
KEYS = {*StudySpec.model_fields, "timeout", "deterministic"} - {"format"}
OF_ONE_KIND = {key for entry in KINDS.values() for key in entry.keys}
CALLS = {"simulate", "path", "out", "scheduler", "progress", "config", "roles"}


def keywords(function):
    return {*inspect.signature(function).parameters} - CALLS


def test_the_signatures_list_the_study_s_keys():
    assert keywords(sw.run) == keywords(sw.Study) == KEYS
    assert keywords(sw.study_graph) >= KEYS
    assert keywords(sw.optimize) == KEYS - OF_ONE_KIND
    assert keywords(sw.optimizer_tools) >= keywords(sw.optimize)


@pytest.mark.parametrize(
    ("function", "kind"),
    [(sw.select, "selection"), (sw.calibrate, "calibration"), (sw.learn_policy, "contexts")],
)
def test_a_kind_s_function_lists_its_own_keys_and_no_other_kind_s(function, kind):
    assert keywords(function) & OF_ONE_KIND == {*KINDS[kind].keys}
    assert {"minimize", "maximize", "budget", "seed"} <= keywords(function) <= KEYS


def test_the_example_notebook_runs_and_shows_progress_tables_and_plots(tmp_path, monkeypatch):
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    kernel = AsyncKernelManager(kernel_name="python3", ip="127.0.0.1")
    NotebookClient(notebook, km=kernel, timeout=600).execute(cwd=tmp_path, cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    bar, answer, frame, _, comparison = (data["text/html"] for data in shown if "text/html" in data)
    assert '<progress value="80" max="80">' in bar
    assert "Wait (minutes)" in answer
    assert "confirm" in frame
    assert "Gain over budget 80" in comparison
    assert sum("image/png" in data for data in shown) == 3
