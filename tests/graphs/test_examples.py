"""The examples in `examples/graphs` run with no key."""

import runpy
from pathlib import Path

import pytest

from support.commands import without_report

EXAMPLES = Path(__file__).parents[2] / "examples" / "graphs"


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("larger_workflow", ["Racing the finalists", "loaves, for"]),
        ("edit_skeleton", ["Did you mean 'speed'", "A person edited the skeleton"]),
    ],
)
def test_an_example_runs(name, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with without_report():
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    out = capsys.readouterr().out
    assert all(text in out for text in printed), out
