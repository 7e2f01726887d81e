"""The `decide` command, which applies a policy that a study with contexts has learned."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from simwright.cli import options
from simwright.cli.output import csv_output, print_message
from simwright.cli.signals import interruptible
from simwright.core.errors import InputError
from simwright.core.wording import counted
from simwright.runtime.progress import printable

if TYPE_CHECKING:
    from simwright.kinds.contexts.decision import Decision


def decide(
    policy: Annotated[Path, Argument(metavar="POLICY", help="A policy file, or its run's folder.")],
    pairs: Annotated[
        list[str] | None,
        Argument(metavar="KEY=VALUE...", help="The context. Write a share as mix.adult=0.6."),
    ] = None,
    contexts: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A table of contexts. The decisions are printed as CSV, with its other columns.",
        ),
    ] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The encoding of --contexts, if it is not Unicode.")
    ] = None,
    deadline: Annotated[
        float | None, Option(metavar="S", help="The most seconds to simulate for each decision.")
    ] = None,
    budget: Annotated[
        int | None, Option(metavar="N", help="The most replications to spend on each decision.")
    ] = None,
    study: Annotated[
        Path | None,
        Option(metavar="FILE", help="The study whose simulator to use. By default, the run's."),
    ] = None,
    workers: options.Workers = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of the replications.")] = 0,
    method: Annotated[
        str | None,
        Option(metavar="NAME", help="How to simulate: auto or sample. By default, the study's."),
    ] = None,
    save: Annotated[
        bool, Option("--save", help="Save what is simulated into the policy, for later decisions.")
    ] = False,
    as_json: Annotated[
        bool, Option("--json", help="Print each decision as a JSON object on one line.")
    ] = False,
) -> None:
    """Choose the design for a context from a policy, at once or after simulating.

    With --deadline or --budget, the prediction is refined by simulating. A run's folder supplies
    its study's simulator for that, and a policy file needs --study.
    """
    began = time.monotonic()
    from simwright.kinds.contexts import decision_tables
    from simwright.kinds.contexts.decision import (
        DeadlineRunner,
        check_limits,
        decide_context,
        online_method,
    )
    from simwright.kinds.contexts.policy_file import POLICY_FILE, read_policy, write_policy
    from simwright.runtime.text_files import stated_encoding

    check_limits(deadline, budget, workers)
    if (study or workers) and not (deadline or budget):
        raise InputError("--study and --workers are for simulating. Add --deadline or --budget.")
    if (method or save) and not (deadline or budget):
        raise InputError("--method and --save are for simulating. Add --deadline or --budget.")
    if contexts and pairs:
        raise InputError("Give the context as key=value pairs or with --contexts, and not both.")
    if encoding and not contexts:
        raise InputError("--encoding is for a table of contexts. Add --contexts, or leave it out.")
    learned = read_policy(policy)
    sample, file = (
        online_method(learned, method, None),
        policy / POLICY_FILE if policy.is_dir() else policy,
    )
    if contexts:
        with stated_encoding(encoding):
            rows, notes = decision_tables.read_context_table(learned.domain, contexts)
    else:
        rows, notes = [(decision_tables.parse_context(learned.domain, pairs or []), {})], []
    with interruptible(), ExitStack() as stack:
        runner = None
        if deadline or budget:
            from simwright.kinds.contexts.simulator import find_simulator

            simulator, spec, simulator_notes = find_simulator(learned, policy, study)
            notes += simulator_notes
            runner = stack.enter_context(
                DeadlineRunner(simulator, learned.objective, workers or 1, spec.timeout)
            )
        for note in notes:
            print_message(f"Note: {note}")

        def decisions() -> Iterator[tuple[dict[str, Any], "Decision"]]:
            limits: dict[str, Any] = {"deadline": deadline, "budget": budget, "seed": seed}
            current, warned = learned, 0
            for context, cells in rows:
                # One context's deadline includes the program's start. A table's rows each get all
                # of theirs, with the workers already started.
                if runner and contexts:
                    runner.start_workers()
                start = None if contexts else began
                decision = decide_context(
                    current, context, runner, began=start, sample=sample, **limits
                )
                warned += bool(decision.warnings)
                for warning in [] if contexts else decision.warnings:
                    print_message(f"Warning: {warning}")
                yield cells, decision
                # The decision is printed first, since saving may take longer than the deadline.
                if save and decision.results:
                    current = write_policy(
                        current.with_saved([decision.results]), file, replace=False
                    )
            if contexts and warned:
                print_message(f"Warning: {counted(warned, 'decision')} came with warnings.")

        if contexts and not as_json:
            with csv_output() as stream:
                decision_tables.write_decisions(stream, learned, list(rows[0][1]), decisions())
            return
        from simwright.kinds.contexts.summary import describe_decision

        for _, decision in decisions():
            if as_json:
                print(printable(decision.model_dump_json(ensure_ascii=True)), flush=True)
            else:
                print(printable(describe_decision(decision)), flush=True)
