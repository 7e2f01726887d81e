"""The chat's rule form, which reads simple requests when no language model is connected.

A request is understood only if every one of its words is. "Run it with at most five nurses" is
therefore not taken for "run it", which would drop the condition without a word.
"""

import re

from simwright.agents.models.tool_calls import ToolCall

# For each tool, the words of which a request must have one, and those that it may also have. The
# first tool that fits is taken.
_REQUESTS = {
    "compare_designs": ("compare", "answer result with to against baseline today today's design"),
    "explain_result": ("explain why", "answer result design best better run"),
    "run_status": ("status progress going far", "how has come of run"),
    "write_report": ("report", "write make run"),
    "pause_run": ("pause", "run"),
    "resume_run": ("resume continue", "run study"),
    "describe_simulator": ("simulator", "describe does take and return"),
    "open_study": ("describe open", "study"),
    "start_run": (
        "run start optimize optimise best",
        "find new study search design settings optimization optimisation",
    ),
}
_FILLER = "a an the this that it my our me is what what's show please now can could you let's"


def read_request(line: str) -> ToolCall | None:
    """Return the call that a request stands for, or None if the rule does not understand it."""
    words = {*re.findall(r"[^\s.,!?]+", line.casefold().replace("\u2019", "'"))}
    for tool, (required, allowed) in _REQUESTS.items():
        if words & {*required.split()} and words <= {*f"{required} {allowed} {_FILLER}".split()}:
            return ToolCall(tool, {})
    return None
