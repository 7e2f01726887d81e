import pytest

from support.commands import edit

MODEL = """
import os, random

def simulate(design, seed):
    with open("calls.log", "a") as log:
        log.write(f"{seed}\\n")
    if os.path.exists("stop") and len(open("calls.log").readlines()) == int(open("stop").read()):
        raise KeyboardInterrupt
    y = design["slope"] * design["x"] + random.Random(seed).gauss(0, 0.05)
    return {"y": y, "cost": (design["x"] - design["slope"] / 4) ** 2 + y / 100}
"""
STUDY = """
minimize = "cost"
field_data = "trials.csv"
budget = 40
seed = 1

[simulator]
python = "model.py:simulate"

[variables]
x = { type = "real", low = 0, high = 1 }

[parameters]
slope = { type = "real", low = 0, high = 4 }
"""
TRIALS = "x,y\n0.1,0.23\n0.2,0.36\n0.3,0.62\n0.4,0.77\n0.25,0.54\n"


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The working directory holds a study whose field rows have a slope of 2."""
    for name, text in {"model.py": MODEL, "study.toml": STUDY, "trials.csv": TRIALS}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def aimless(project):
    edit("study.toml", 'minimize = "cost"\n', "")
