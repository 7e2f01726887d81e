"""A policy's answer, and one decision, in plain words."""

from typing import TYPE_CHECKING

from simwright.core.answer import Answer
from simwright.core.labels import Labels
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.report import summary

if TYPE_CHECKING:
    from simwright.kinds.contexts.decision import Decision

_MAX_DESIGNS = 10


def policy_lines(answer: Answer) -> list[str]:
    """State the policy, its value, and what it gains over using one design everywhere."""
    policy = answer.contexts
    assert policy, "the run is a finished study with contexts"
    labels = answer.summary_facts.labels
    unit = labels.unit(answer.objective)
    lines = ["The policy chooses, by share of contexts:"]
    lines += [
        f"  {s.share:>6.1%}  {_design_text(s.design, labels)}" for s in policy.shares[:_MAX_DESIGNS]
    ]
    if rest := policy.shares[_MAX_DESIGNS:]:
        lines.append(f"  {sum(s.share for s in rest):>6.1%}  {len(rest):,} others")
    single_value = f", at {summary.interval(answer.estimate, unit=unit)}" if answer.estimate else ""
    lines += [
        f"{summary.estimate_title(answer)} under the policy: "
        f"{summary.interval(policy.value, unit=unit)}, "
        f"from {policy.value.replications:,} fresh contexts.",
        summary.failure_line(answer, "policy"),
        f"The best single design is {_design_text(answer.design or {}, labels)}{single_value}.",
    ]
    for rival, gain in (("that design", policy.gain), ("the baseline", policy.gain_over_baseline)):
        if gain:
            size = summary.gain_interval(gain, policy.value.mean, unit)
            lines.append(f"Gain over {rival}: {size}, so the policy is {summary.sense(gain)}.")
    return [
        *lines,
        "Estimated probability that a choice is the best: "
        f"{format_probability(policy.probability)} on average.",
        "To use the policy, run `simwright decide` on the run's folder.",
    ]


def describe_decision(decision: "Decision") -> str:
    """State the design, its predicted objective, and how sure the choice is."""
    precision = 4 * decision.doubt if decision.doubt > 1e-8 * abs(decision.value) else 0.0
    value = summary.number(decision.value, precision)
    if precision:
        value += f", with a standard error of {summary.number(decision.doubt, precision)}"
    basis = "From the policy alone."
    if decision.replications:
        failed = f", of which {decision.failures} failed," if decision.failures else ""
        basis = (
            f"From the policy and {counted(decision.replications, 'replication')}{failed} "
            f"in {decision.seconds:.2f} s."
        )
    lines = [
        "Use this design:",
        *summary.listed({name: _cell_text(cell) for name, cell in decision.design.items()}),
        f"Predicted {decision.objective}: {value}.",
        f"Estimated probability that it is the best: {format_probability(decision.probability)}.",
        basis,
    ]
    return "\n".join(lines)


def format_probability(probability: float) -> str:
    """Format an estimated probability, which is never shown as a certainty."""
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def _design_text(design: Design, labels: Labels) -> str:
    """Return a text such as `agents 8, lines 20`."""
    return ", ".join(
        f"{labels.label(n)} {_cell_text(v, labels.unit(n))}" for n, v in design.items()
    )


def _cell_text(value: object, unit: str = "") -> str:
    # A dict in an alternative may hold anything, so it is not formatted as shares.
    return str(value) if isinstance(value, dict) else summary.setting(value, unit=unit)
