"""The wheel, and an install from git, each run a study away from the source tree."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.integration

ROOT = Path(__file__).parents[1]
PACKAGES = {"src/simwright": "", "agents": "agents", "graphs": "graphs"}
PACKAGES |= {"tools": "tools", "prompts": "prompts"}


def call(*command, cwd):
    # Git's own variables would point it at the real repository when this runs from a hook.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("GIT_", "PYTHON"))}
    ended = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of the tracked files, with links kept as links."""
    for name in call("git", "ls-files", "-z", cwd=ROOT).split("\0")[:-1]:
        if os.path.lexists(ROOT / name):
            (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tmp_path / "source" / name, follow_symlinks=False)
    return tmp_path / "source"


def wheel(source):
    """With no option to say otherwise, `build` makes the sdist and the wheel from that."""
    call(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    git = ("git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid")
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        call(*git, *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize(
    ("package", "study"),
    [(wheel, ["run", "study.toml"]), (git_url, ["demo", "queue"])],
    ids=["wheel", "git"],
)
def test_an_installed_copy_is_whole_and_runs_a_study(package, study, source, tmp_path):
    expected = {
        Path(inner, path.relative_to(source / outer))
        for outer, inner in PACKAGES.items()
        for path in (source / outer).rglob("*")
        if path.is_file()
    }
    # A path in a .pth file lends the libraries, but not the hook of an editable install.
    venv.create(tmp_path / "venv", symlinks=True)
    [site] = tmp_path.glob("venv/lib/python*/site-packages")
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    python, simwright = tmp_path / "venv/bin/python", tmp_path / "venv/bin/simwright"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "-I"]
    call(python, "-m", "pip", "install", *options, package(source), cwd=tmp_path)
    shutil.rmtree(source)

    assert [path.name for path in site.iterdir() if not path.suffix] == ["simwright"]
    files = (path for path in (site / "simwright").rglob("*") if path.is_file())
    assert {path.relative_to(site / "simwright") for path in files} == expected
    work = tmp_path / "work"
    work.mkdir()
    where = call(python, "-c", "import simwright.prompts as p; print(p.__file__)", cwd=work)
    assert Path(where.strip()) == site / "simwright/prompts/__init__.py"

    call(simwright, "init", cwd=work)
    answer = call(simwright, *study, "--method=ga", "--budget=20", "--out=out", "--json", cwd=work)
    assert json.loads(answer)["status"] == "finished"
    assert "<html" in (work / "out/report.html").read_text()
