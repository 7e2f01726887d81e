"""The commands that work on a study file: `init`, `check`, `run` and `demo`."""

import inspect
import shlex
import shutil
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from simwright.cli import options
from simwright.cli.output import run_and_exit
from simwright.cli.signals import interruptible
from simwright.core.errors import InputError, suggest
from simwright.runtime.progress import printable

_STARTER_FILES = ("study.toml", "model.py")
_DEMOS = {path.stem: path for path in sorted(Path(__file__).with_name("demos").glob("*.toml"))}
_DemoName = Annotated[str, Argument(metavar="NAME", help=f"One of {', '.join(_DEMOS)}.")]


def init(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The folder for study.toml and model.py.")
    ] = Path(),
) -> None:
    """Write a small study and its simulator, to edit into your own."""
    if taken := [str(folder / name) for name in _STARTER_FILES if (folder / name).exists()]:
        raise InputError(f"{' and '.join(taken)} would be overwritten. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in _STARTER_FILES:
            shutil.copyfile(Path(__file__).with_name("starter") / name, folder / name)
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None
    study, model = (folder / name for name in _STARTER_FILES)
    command = f"simwright run {shlex.quote(study.as_posix())}"
    print(f"Wrote {study} and {model}. Run them with `{command}`.")


def check(study: options.StudyFile) -> None:
    """Check a study and show what it would spend, without spending it.

    A Python simulator is imported. It is called only if it is a Sampled one, on a few samples.
    """
    from simwright.graphs.studies import check_simulator, describe_plan
    from simwright.runtime.folder import shell_quoted
    from simwright.runtime.setup import load_study

    setup = load_study(study, {})
    print(printable("\n".join([*describe_plan(setup), *check_simulator(setup)])))
    if setup.simulator is None and setup.kind.calls_simulator:
        if not setup.kind.supports_ask_and_tell:
            raise InputError(f"{study} names no simulator. Add a [simulator] table.")
        print(
            f"The study names no simulator. Run `simwright ask {shell_quoted(study)}` for trials."
        )
    else:
        print(f"The study is ready. Run it with `simwright run {shell_quoted(study)}`.")


def run(
    study: options.StudyFile,
    out: options.Out = None,
    seed: options.Seed = None,
    budget: options.Budget = None,
    time_limit: options.TimeLimit = None,
    min_gain: options.MinGain = None,
    method: options.Method = None,
    planning: options.Planning = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    model: options.Model = None,
    base_url: options.BaseUrl = None,
    max_calls: options.MaxCalls = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a study to a confirmed answer and a report.

    An option takes the place of the study's key. The answer goes to standard output. Progress,
    errors and whatever the simulator prints go to standard error. Ctrl-C pauses the run, and
    `simwright resume` continues it.
    """
    overrides = {
        "seed": seed,
        "budget": budget,
        "method": method,
        "planning": planning,
        "time_limit": time_limit,
        "min_gain": min_gain,
    }
    model_keys = options.model_keys(name=model, base_url=base_url, max_calls=max_calls)
    with interruptible():
        from simwright.graphs.studies import start_study
        from simwright.runtime.folder import chosen_folder
        from simwright.runtime.setup import load_study

        setup = load_study(study, overrides | {"workers": workers, "model": model_keys})
        with chosen_folder(out, study.stem) as folder:
            work = partial(start_study, setup, folder, scheduler=scheduler)
            run_and_exit(work, folder, as_json=as_json)


def demo(name: str, **run_options: Any) -> None:
    """Run a study that ships with Simwright. It takes the options of run.

    The antenna and muon demos need their extras to be installed.
    """
    if name not in _DEMOS:
        raise InputError(f"There is no demo {name!r}. {suggest(name, _DEMOS)}")
    run(_DEMOS[name], **run_options)


# Typer reads a command's options from its signature, so this keeps them the same as `run`'s.
_study, *_run_options = inspect.signature(run).parameters.values()
vars(demo)["__signature__"] = inspect.Signature(
    [_study.replace(name="name", annotation=_DemoName, default="warehouse"), *_run_options]
)
demo.__annotations__ = {**run.__annotations__, "name": _DemoName}
