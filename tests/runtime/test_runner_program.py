"""Programs as simulators."""

import errno
import json
import tempfile
import tomllib
from pathlib import Path

import pytest

from simwright.core.errors import InputError, RunPaused
from simwright.runtime.execution.factory import open_runner
from simwright.runtime.execution.in_process import InProcessRunner
from simwright.runtime.execution.jobs import Job
from simwright.runtime.execution.program import Program
from support.waiting import alive, numbers_in


def shell(folder, script, *arguments):
    return Program(["sh", "-c", script, "sh", *arguments], folder)


def outcome_of(program, design=None):
    [outcome] = InProcessRunner(program, ["cost"]).run([Job(0, design or {}, 5)])
    return outcome


def test_values_stay_text_in_one_argument_and_arrive_as_json_too(tmp_path):
    hostile = "a b; touch made $(touch made) {seed}"
    design = {"plan": hostile, "n": 3, "on": True, "rooms": {"adult": 0.1 + 0.2}}
    arguments = ["{plan}", "-n={n},{on}", "{rooms.adult}", "{seed}", "{{n}}", '{"a": {n}}', "${X}"]
    program = shell(tmp_path, 'printf "%s\\n" "$@" > arguments; cat > input; echo 1', *arguments)
    program.check(["plan", "n", "on", "rooms.adult"])
    assert outcome_of(program, design).values == {"cost": 1}
    expected = [hostile, "-n=3,true", "0.30000000000000004", "5", "{n}", '{"a": 3}', "${X}"]
    assert (tmp_path / "arguments").read_text().splitlines() == expected
    assert json.loads((tmp_path / "input").read_text()) == {"design": design, "seed": 5}
    assert not (tmp_path / "made").exists()


def test_each_replication_has_an_empty_scratch_folder_that_is_then_removed(tmp_path):
    program = shell(tmp_path, 'echo "$1" >> used; ls "$1" | wc -l; touch "$1/x"', "{scratch}")
    with open_runner(program, ["cost"]) as runner:
        outcomes = list(runner.run([Job(0, {}, 0), Job(1, {}, 1)]))
        used = set((tmp_path / "used").read_text().splitlines())
        assert [Path(folder).exists() for folder in used] == [False, False]
    assert [outcome.values for outcome in outcomes] == [{"cost": 0}] * 2


@pytest.mark.parametrize(
    "script",
    [
        "echo warming up; echo ' 2.5e0 '; echo",
        r"printf '\377\r\n{\"cost\": 2.5, \"note\": \"x\"}\r\n'".replace('\\"', '"'),
        r"printf '50%%\r2.5'",
        "yes | head -c 5000000; yes | head -c 500000 >&2; echo 2.5",
    ],
)
def test_the_last_line_is_the_result(tmp_path, script):
    big = {"text": "x" * 200_000}
    assert outcome_of(shell(tmp_path, script), big).values == {"cost": 2.5}


@pytest.mark.parametrize(
    ("script", "error"),
    [
        ("echo 1; echo a >/dev/stderr; echo b >/dev/stderr; exit 3", "exit status 3\na\nb"),
        ("kill -SEGV $$", "killed by SIGSEGV"),
        ("echo oops >&2", "the program printed nothing\noops"),
        ("echo -nan", "cost is NaN"),
        ("""echo '{"cost": NaN}'""", "cost is NaN"),
        ("echo 1; echo Done", "the program's last line is not a number or a JSON object\n"),
        ("""yes '{"a":' | head -n 50000 | tr -d '\\n'""", "the program's last line is not a"),
        ("head -c 3000000 /dev/zero", "the program's last line is over 1 MiB"),
        ("exec cat /dev/zero", "the program printed more than 256 MiB"),
    ],
)
def test_a_failure_has_its_cause_and_error_output(tmp_path, script, error):
    assert outcome_of(shell(tmp_path, script)).error.startswith(error)


def test_a_time_out_keeps_the_error_output_and_leaves_nothing(tmp_path):
    script = 'echo "$1" > used; echo stuck >&2; sleep 600 & echo $$ $! > pids; wait'
    with open_runner(shell(tmp_path, script, "{scratch}"), ["cost"], timeout=2) as runner:
        [outcome] = runner.run([Job(0, {}, 0)])
        assert outcome.error == "timed out after 2 s\nstuck"
        assert alive(numbers_in(tmp_path / "pids")) == []
        assert not Path((tmp_path / "used").read_text().strip()).exists()


def test_a_child_left_behind_neither_blocks_the_result_nor_outlives_the_run(tmp_path):
    with open_runner(shell(tmp_path, "sleep 600 & echo $!"), ["cost"]) as runner:
        [outcome] = runner.run([Job(0, {}, 0)])
    assert alive([int(outcome.values["cost"])]) == []


def test_a_program_killed_from_outside_runs_again_with_the_same_seed(tmp_path):
    script = "echo $1 >> seeds; [ -e again ] && exec echo 4; touch again; kill -KILL $$"
    with open_runner(shell(tmp_path, script, "{seed}"), ["cost"]) as runner:
        assert [outcome.values for outcome in runner.run([Job(0, {}, 8)])] == [{"cost": 4}]
    assert numbers_in(tmp_path / "seeds") == [8, 8]


def test_a_full_disk_pauses_the_run(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "mkdtemp", full)
    with pytest.raises(RunPaused, match="No space left"):
        outcome_of(shell(tmp_path, "echo 1"))


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["echo", "{nurse}"], "unknown placeholder {nurse}. Did you mean 'nurses'"),
        (["echo", "{nurses.__class__}"], "unknown placeholder"),
        (["echo", "{nurse:03d}"], "unknown placeholder"),
        (["./absent"], "was not found at"),
        (["no-such-program"], "not on the PATH"),
        (["echo {nurses}"], "no shell"),
        (["runnable"], 'write "./runnable"'),
        (["./plain"], "chmod"),
        (["./windows"], "Windows line ends"),
        (["./foreign"], "asks for /no/such/shell"),
        ([], "Give a list"),
    ],
)
def test_a_command_that_cannot_work_is_refused(tmp_path, command, words):
    (tmp_path / "plain").touch()
    for name, line in [("runnable", "sh"), ("windows", "sh\r"), ("foreign", "no/such/shell")]:
        (tmp_path / name).write_text(f"#!/{line}\n")
        (tmp_path / name).chmod(0o755)
    with pytest.raises(InputError, match=words):
        Program(command, tmp_path).check(["nurses"])


def test_the_example_follows_its_seed_and_its_design():
    folder = Path(__file__).parents[2] / "examples" / "program"
    study = tomllib.loads((folder / "study.toml").read_text())
    program = Program(study["simulator"]["command"], folder)
    program.check(list(study["variables"]))
    design = {"interval": 40.0, "crews": 2, "priority": "repairs"}
    assert program(design, 1) == program(design, 1) != program(design, 2)
    assert program(design | {"interval": 150.0}, 1)["breakdowns"] > program(design, 1)["breakdowns"]
