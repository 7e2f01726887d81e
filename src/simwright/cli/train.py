"""The `train` command, which trains a descent's policy for when to call the simulator."""

import json
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from simwright.cli import options
from simwright.cli.output import print_message
from simwright.cli.signals import interruptible
from simwright.runtime.progress import printable, show_progress


def _count_option(text: str) -> object:
    return Option(metavar="N", help=text)


def train(
    study: options.StudyFile,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="The policy's file. By default, <study>.policy.json beside it."
        ),
    ] = None,
    kind: Annotated[
        str | None,
        Option(
            "--kind",
            metavar="KIND",
            help="What the policy learns. call decides when to simulate. region, the default, also "
            "sizes the region of each call. warm also keeps its surrogate between episodes.",
        ),
    ] = None,
    paper: Annotated[
        bool,
        Option(
            "--paper",
            help="Train the paper's own policy, with its state, prior and networks.",
        ),
    ] = False,
    iterations: Annotated[
        int | None, _count_option("The iterations in all, including those done. By default, 30.")
    ] = None,
    episodes: Annotated[
        int | None, _count_option("The episodes in each iteration. By default, 32.")
    ] = None,
    calls: Annotated[
        int | None, _count_option("The most calls in an episode. By default, 50.")
    ] = None,
    test_samples: Annotated[
        int | None,
        _count_option("Test for the target after every step, with up to N extra samples."),
    ] = None,
    workers: Annotated[
        int | None, _count_option("The number of processes. By default, one for each core.")
    ] = None,
    seed: options.Seed = None,
    as_json: options.AsJson = False,
) -> None:
    """Train a policy for when to simulate, for the method lgso-policy.

    The study needs a Sampled simulator, real variables and a target. Training is saved after each
    iteration. The same command again continues it, and a higher --iterations extends it.
    """
    keys = {"kind": kind, "iterations": iterations, "episodes": episodes, "calls": calls}
    keys |= {"test_samples": test_samples, "workers": workers, "paper": paper}
    keys = {key: value for key, value in keys.items() if value is not None}
    out = out or study.parent / f"{study.stem}.policy.json"
    with interruptible():
        from simwright.kinds.descent.training import StudyFamily, TrainingOptions, train_policy
        from simwright.runtime.spec import validated

        settings = validated(TrainingOptions, keys)
        family = StudyFamily(study.absolute(), {"seed": seed})
        try:
            with show_progress(True) as progress:
                trained = train_policy(family, out.absolute(), settings, progress)
        except KeyboardInterrupt:
            print_message("Interrupted. Run the same command to continue the training.")
            raise Exit(1) from None
    if as_json:
        print(trained.model_dump_json(ensure_ascii=True))
        return
    folder, path = study.parent.resolve(), out.resolve()
    name = (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()
    samples = trained.test_samples
    tests = f", and {samples:,} samples for success tests" if samples else ""
    lines = (
        f"The policy reached the target in {trained.successes} of {trained.episodes} held-out "
        f"episodes, at a cost of {trained.cost:.1f} calls each.",
        f"Training took {trained.training_calls:,} calls{tests}.",
        f"Policy: {out}",
        'To use it, give the study method = "lgso-policy", and below [settings.lgso-policy]:',
        f"policy = {json.dumps(name, ensure_ascii=False)}",
    )
    print(printable("\n".join(lines)))
