"""The lines of a search's plan that name its method, its formulas, and its model's calls."""

from simwright.core.registry import SOCRATES
from simwright.core.wording import counted
from simwright.graphs.plan_sentences import describe_spending
from simwright.graphs.search.effort import (
    FORMULA_PROMPT_TOKENS,
    FORMULA_REPLY_TOKENS,
    PROMPT_TOKENS,
    REPLY_TOKENS,
    planning_effort,
    will_plan,
)
from simwright.kinds.search.kind import asks_for_rehearsal, is_planned, model_writes_formulas
from simwright.runtime.kind import Setup
from simwright.runtime.variable_search import DEFAULT_METHOD


def describe_method(setup: Setup) -> list[str]:
    """Return the lines. An estimate supposes that the formulas are corrected and revised."""
    spec, model = setup.spec, setup.spec.model
    if spec.method not in ("auto", SOCRATES):
        return [f"Method: {spec.method}.{' It needs no model.' if model else ''}"]
    if spec.has_risk:
        return [f"Method: auto, which searches for a risk measure with {DEFAULT_METHOD}."]
    if not is_planned(spec):
        return [f"Method: auto, with planning off, so the search uses {DEFAULT_METHOD}."]
    method = f"Method: {spec.method}, planning {spec.planning}"
    plans = will_plan(setup, setup.complete_rows, setup.budget(spec.budget).search)
    writes = model_writes_formulas(spec) and "formula_writer" not in setup.roles
    # A correction or a revision repeats the task and the earlier reply, so it is twice as long.
    follow_ups = 1 + plans
    formulas = writes * (1 + follow_ups)
    discovery, planning = _planning_calls(setup) if model and plans else (0, 0)
    rehearses = asks_for_rehearsal(setup)
    others = discovery + planning * rehearses
    if not model or not (formulas or discovery or planning):
        why = "this study is not rehearsed" if model else "no model is configured"
        return [f"{method}, by rules ({why}).", *_formula_sources(setup)]
    calls, lengths = formulas + others, writes * (1 + 2 * follow_ups)
    input_tokens = others * PROMPT_TOKENS + lengths * FORMULA_PROMPT_TOKENS
    input_tokens += calls * (len(setup.problem.description) // 4)
    output_tokens = others * REPLY_TOKENS + formulas * FORMULA_REPLY_TOKENS
    cost = model.cost(input_tokens, output_tokens)
    estimate, *warnings = describe_spending(model, calls, input_tokens + output_tokens, [cost])
    if planning and not rehearses:
        warnings.append(
            "If replications are slow enough to repay a rehearsal, that adds up to "
            f"{counted(planning, 'call')}."
        )
    return [f"{method}, by {model.name}. {estimate}", *warnings, *_formula_sources(setup)]


def _planning_calls(setup: Setup) -> tuple[int, int]:
    """Return the calls that find the skeletons, and those of a rehearsal whose checks all fail."""
    from simwright.graphs.search.discovery import estimate_discovery_calls

    effort = planning_effort(setup.spec.planning)
    first, revise = effort.plan, effort.revise
    return (
        effort.skeletons * estimate_discovery_calls(setup.problem, setup.history[:500]),
        effort.pairs * (setup.spec.metric_weights == "learned")
        + first.runs * (2 + first.epochs * first.revisions)
        + effort.checks * revise.runs * revise.epochs * revise.revisions,
    )


def _formula_sources(setup: Setup) -> list[str]:
    spec, recording = setup.spec, setup.spec.recorded_replies
    sources = [
        *(["the study's mechanisms"] if spec.mechanisms else []),
        *(["the study's approximation"] if spec.approximation else []),
        *([f"formulas from recorded replies of {recording.model}"] if recording else []),
    ]
    if not sources or spec.method != "auto":
        return []
    return [f"The search also tries {' and '.join(sources)}, as far as the results bear them out."]
