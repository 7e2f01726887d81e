"""The graph of a search over texts for a function or a program. See `graphs/text_steps.py`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from simwright.agents.models.tokens import CHARS_PER_TOKEN
from simwright.core.contract import Request, Result
from simwright.core.variables import Design
from simwright.graphs.confirm import paired_answer, replicate_with_baseline, require_results
from simwright.graphs.plan_sentences import describe_spending
from simwright.graphs.run import ActiveRun
from simwright.graphs.text_steps import (
    TextContext,
    TextState,
    describe_search,
    open_search,
    text_workflow,
)
from simwright.graphs.workflow import GraphStart
from simwright.runtime.kind import Setup

# The usual tokens of the proposer's prompt and of its reply, apart from the text itself.
PROMPT_TOKENS, REPLY_TOKENS = 1200, 60


def confirm(context: TextContext, state: TextState) -> TextState:
    """Run the winner and its rival on fresh common seeds, and journal the answer."""
    run, winner = context.run, state["design"]
    run.progress.phase("Confirming the winner against the start")
    if run.problem.deterministic:
        results, rivals = (
            [_only_result(run, each)] for each in (winner, run.record.baseline or {})
        )
    else:
        _, results, rivals = replicate_with_baseline(
            run, context.trials.position, run.budget.confirm, winner, run.record.baseline
        )
    require_results(run, results, least=1 if run.problem.deterministic else 2)
    run.keep("answer", "", paired_answer(run, winner, results, rivals, run.driver.results()))
    return {}


WORKFLOW = text_workflow(confirm)


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    width = run.spec.batch or run.spec.workers
    with run.models or nullcontext(), open_search(run, run.client, width) as start:
        yield start


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan."""
    lines, calls = describe_search(setup)
    if calls and (model := setup.spec.model):
        text = max(text.max_chars for text in setup.problem.space.texts.values()) // CHARS_PER_TOKEN
        read, written = calls * (PROMPT_TOKENS + text), calls * (REPLY_TOKENS + text)
        lines += describe_spending(model, calls, read + written, [model.cost(read, written)])
    return lines


def _only_result(run: ActiveRun, design: Design) -> Result:
    """Return a deterministic simulator's result for a design, which is run if it has none."""
    driver = run.driver
    if not any(result.request.design == design for result in driver.results()):
        driver.run_batch([Request(design, stream=0)], driver.position, "confirm")
    return next(result for result in driver.results() if result.request.design == design)
