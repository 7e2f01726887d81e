"""Counts who made a run's actions, and warns if many of them had to be repaired."""

from collections import Counter

from simwright.core.answer import AgentCounts, StandInUse
from simwright.core.persona import RULE
from simwright.core.rounds import ROUND, each_move
from simwright.core.stand_ins import USE
from simwright.core.usage import TOOL_CALL
from simwright.runtime.journal import Journal

# If more than this share of a role's actions were clipped or replaced, the result says as much
# about those repairs as about the agents.
_REPAIRED_SHARE_TO_WARN = 0.05


def count_actions(journal: Journal) -> tuple[AgentCounts, list[str]]:
    """Return the counts of all the agents' actions, and warnings about roles with many repairs."""
    deciders, actions, clipped, replaced, summaries = (Counter[str]() for _ in range(5))
    unsummarised = 0
    last_cause, substitute = "", "the agent's last action was repeated"
    for _, played in journal.each(ROUND):
        for _, move in each_move(played):
            deciders[move.get("by", RULE)] += 1
            actions[move["role"]] += 1
            clipped[move["role"]] += "clipped" in move
            replaced[move["role"]] += "fallback" in move
            last_cause = move.get("fallback", last_cause)
            if summary := move.get("summary"):
                summaries[summary["by"]] += 1
                unsummarised += "fallback" in summary
            if "fallback" in move and "conversation" in move:
                substitute = "silence or the agent's last action was put"

    def roles_with_many(repairs: Counter[str]) -> str:
        shares = ((role, count / actions[role]) for role, count in repairs.items())
        return ", ".join(f"{s:.0%} for {role}" for role, s in shares if s > _REPAIRED_SHARE_TO_WARN)

    warnings = []
    if roles := roles_with_many(clipped):
        warnings.append(
            f"Warning: actions were often out of range and clipped ({roles}), so the ranges shape "
            "this result as much as the agents do. Check the prompts and the ranges."
        )
    if roles := roles_with_many(replaced):
        warnings.append(
            f"Warning: replies were often unusable, and {substitute} in their place ({roles}). "
            f"The result says little about how those agents would act. The last cause: {last_cause}"
        )
    if unsummarised > _REPAIRED_SHARE_TO_WARN * summaries.total():
        warnings.append(
            f"Warning: for {unsummarised:,} of {summaries.total():,} summaries of agents' memories "
            "no reply was usable, so only the averages and counts of those rounds were kept."
        )
    uses = [StandInUse(**use) for use in journal.all(USE).values()]
    counts = AgentCounts(
        actions=actions.total(),
        by=dict(sorted(deciders.items())),
        clipped=clipped.total(),
        fallen_back=replaced.total(),
        summaries=dict(sorted(summaries.items())),
        stand_ins=uses[-1] if uses else None,
        tool_calls=journal.count(TOOL_CALL),
        tool_errors=sum("error" in call for _, call in journal.each(TOOL_CALL)),
    )
    return counts, warnings
