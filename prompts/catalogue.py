"""The purpose of each shipped template, and an example of the fields that it receives.

The examples' keys are the names that a user's template may use. Rendering a template with its
example also finds errors that a static check cannot, such as arithmetic on text.
"""

from dataclasses import dataclass, field
from typing import Any


class AnyKeyMapping(dict[str, Any]):
    """An example mapping whose real keys depend on the study, so it accepts any key."""

    def __contains__(self, key: object) -> bool:
        return key not in ("get", "items", "keys", "values")

    def __missing__(self, key: str) -> Any:
        return next(iter(self.values()))


@dataclass(frozen=True)
class TemplateInfo:
    """A template's purpose and example fields. A template that is only included has no example."""

    purpose: str
    example: dict[str, Any] = field(default_factory=dict)


AGENT, CONVERSATION = "agent", "conversation"
SUMMARISE_MEMORY = "summarise_memory"
AGENT_FIELDS = (
    *("name", "role", "brief", "text", "attributes", "design", "sees", "messages", "last"),
    *("ranges", "about", "scales", "choices", "lengths", "digest", "one_shot", "context_chars"),
    *("conversations", "speaking", "memory"),
)

_CASE = AnyKeyMapping(question="What is the capital of France?")
_SYSTEM = {
    "description": "A clinic.",
    "inputs": AnyKeyMapping(nurses="on duty"),
    "outputs": AnyKeyMapping(cost="per day", wait="in minutes"),
    "targets": ["cost", "wait"],
    "parents": AnyKeyMapping(wait=["nurses"]),
    "explained": AnyKeyMapping(wait=0.9),
}
_CAUSE = {
    "cause": "nurses",
    "system": _SYSTEM,
    "nodes": _SYSTEM["outputs"],
    "history": "nurses -> wait",
    "hints": [{"effect": "wait", "correlation": -0.8, "strength": 0.7}],
}
_FORMULAS = {
    "description": "A clinic.",
    "goal": "minimise",
    "objective": "cost",
    "variables": [
        {"columns": ["nurses"], "kind": "integer", "low": 1, "high": 9, "options": []}
        | {"unit": "people", "description": "on duty"}
    ],
    "constraints": ["nurses <= 8"],
    "outputs": _SYSTEM["outputs"],
    "limits": ["wait <= 20"],
    "causes": _SYSTEM["parents"],
    "columns": ["nurses", "cost"],
    "rows": [[5, 812.5]],
    "blocks": AnyKeyMapping({"logistic(x)": "1 / (1 + exp(-x))"}),
    "shares_seeds": True,
    "most_starts": 3,
    "misfit": {
        "proposal": {
            "indices": AnyKeyMapping(shift=[1, 2]),
            "formulas": AnyKeyMapping(cost="wage * nurses"),
            "parameters": AnyKeyMapping(wage=[100.0, 300.0, "log"]),
        },
        "dropped": [{"place": "formulas.wait", "text": "1 /", "reason": "it ends too soon."}],
        "errors": AnyKeyMapping(cost=0.4),
        "fitted": AnyKeyMapping(wage=160.0),
    },
}
_TASK = {
    "description": "A clinic.",
    "goal": "minimise",
    "objective": "cost",
    "kinds": AnyKeyMapping(integer=1),
    "limits": ["wait <= 20"],
    "noisy": True,
    "budget": 60,
    "known": 20,
    "variables": [
        {"columns": ["nurses"], "kind": "integer", "low": 1, "high": 8}
        | {"options": [], "unit": "people", "description": "on duty"}
    ],
    "constraints": ["nurses <= 6"],
    "columns": ["nurses", "cost", "wait"],
    "rows": [[4, 910.0, 12.5]],
    "methods": AnyKeyMapping(ga="a genetic algorithm"),
}
_REHEARSAL = {
    "stages": [{"method": "ga", "evaluations": 60}],
    "score": 0.7,
    "metrics": {"final": 0.8, "anytime": 0.6, "monotonicity": 0.5, "stability": 0.5},
    "progress": [tenth / 10 for tenth in range(10)],
    "spread": 0.1,
    "origin": "revision",
    "reason": "It improved soonest.",
    "author": "rules",
    "accepted": True,
    "run": 0,
    "epoch": 0,
}
_VARIABLE = {"name": "tax", "description": "per unit", "kind": "real", "low": 0.0, "high": 1.0}
_SPACE = {
    "variables": [_VARIABLE | {"options": ["flat"], "parts": ["tax.low"]}],
    "constraints": ["tax <= 1"],
    "maximize": True,
    "reasoning": True,
}
_RECORD = {"design": AnyKeyMapping(tax=0.5), "value": 12.5}
_ROUND = _RECORD | {"round": 1, "actions": AnyKeyMapping(buyer=AnyKeyMapping(quantity=3))}
_CONVERSATION = {
    "name": "haggle",
    "speakers": ["seller", "buyer"],
    "turns": [
        {"speaker": "seller", "move": "offer", "terms": "price = 8", "message": "It is new."}
    ],
    "left_out": 0,
    "max_turns": 6,
    "turns_left": 5,
    "offer": "price = 8",
    "accepted_by": ["seller"],
    "ended": "",
    "terms": "",
    "left": "",
}
_REMEMBERED = {
    **{"name": "buyer_1", "role": "buyer", "rounds_ago": 4, "reason": "It was cheap.", "room": 500},
    "design": AnyKeyMapping(tax=0.5),
    "sees": AnyKeyMapping(stock=9),
    "action": AnyKeyMapping(quantity=3),
    "heard": {
        "shown": AnyKeyMapping(seller_1=AnyKeyMapping(price=2.5)),
        "groups": [
            {"role": "seller", "count": 9, "shown": 1}
            | {"means": AnyKeyMapping(price=2.5), "tallies": AnyKeyMapping(mood={"glad": 9})}
        ],
    },
    "conversations": {"you": "buyer", "shown": [], "left_out": 0},
}
_MARKET = {"description": "A market.", "objective": "welfare", "meaning": "in all"}
_TEXT = {
    "description": "A railway.",
    "objective": "crowding",
    "maximize": False,
    "limits": ["complaints <= 5"],
    "variable": "notice",
    "about": "the poster at each station",
    "max_chars": 600,
    "text": "Please travel off-peak.",
    "score": 0.8,
    "others": AnyKeyMapping(discount=0.2),
    "examples": [{"score": 0.9, "feedback": AnyKeyMapping(comment="When is off-peak?")}],
    "tried": [{"text": "Travel later.", "score": 0.85, "trials": 3}],
}

CATALOGUE = {
    "extract_variables": TemplateInfo(
        "Discovery: names the variables that the simulator does not report.",
        {"view": _SYSTEM, "most": 12, "context_chars": 6000},
    ),
    "find_effects": TemplateInfo(
        "Discovery: says what one variable directly affects.",
        {"view": _CAUSE, "context_chars": 6000},
    ),
    "compact_history": TemplateInfo(
        "Discovery: shortens the findings so far.",
        {"view": {"history": "nurses -> wait", "limit": 3000}},
    ),
    "system_catalogue": TemplateInfo("Discovery: macros that introduce the system."),
    "write_formulas": TemplateInfo(
        "Discovery: proposes a formula for each output, and designs to start from.",
        {"view": _FORMULAS, "context_chars": 6000, "reply_chars": 4000},
    ),
    "revise_formulas": TemplateInfo(
        "Discovery: revises formulas that fit badly.",
        {"view": _FORMULAS, "context_chars": 6000, "reply_chars": 4000},
    ),
    "formula_task": TemplateInfo("Discovery: macros that state the study and the language."),
    "pick_baselines": TemplateInfo("Planning: picks the methods to rehearse alone.", _TASK),
    "plan_schedule": TemplateInfo(
        "Planning: proposes or revises a schedule.",
        _TASK | {"baselines": [_REHEARSAL], "history": [_REHEARSAL], "current": _REHEARSAL},
    ),
    "compare_schedules": TemplateInfo(
        "Planning: prefers one of two rehearsals.", _TASK | {"a": _REHEARSAL, "b": _REHEARSAL}
    ),
    "planning_task": TemplateInfo("Planning: states the problem."),
    "planning_methods": TemplateInfo("Planning: lists the methods."),
    "planning_metrics": TemplateInfo("Planning: explains the rehearsal's figures."),
    AGENT: TemplateInfo("Worlds: what every agent is told, in blocks."),
    "tool_use": TemplateInfo(
        "Worlds: offers an agent its tools. `tools` is empty where they are sent natively.",
        {
            "question": "What do you buy?",
            "names": ["price_of"],
            "left": 2,
            "tools": ['{"name": "price_of"}'],
            "calls": [{"tool": "price_of", "arguments": "{}", "outcome": '{"result": 3}'}],
        },
    ),
    CONVERSATION: TemplateInfo(
        "Worlds: asks an agent for its turn in a conversation.",
        {
            "situation": "You want a bicycle.",
            "name": "buyer",
            "brief": "Agree on a price.",
            "conversation": _CONVERSATION,
            "terms": [
                {"name": "price", "description": "in euros", "choices": [], "max_chars": 0}
                | {"low": 0, "high": 10, "whole": False}
            ],
            "moves": ["offer", "accept", "talk", "leave"],
            "max_chars": 400,
        },
    ),
    "conversation_parts": TemplateInfo("Worlds: macros that print conversations."),
    "bargaining_trader": TemplateInfo("Worlds: the buyer and the seller of the bargaining world."),
    SUMMARISE_MEMORY: TemplateInfo(
        "Worlds: asks an agent for notes on the rounds that it is about to forget.",
        {"role": "buyer", "brief": "You buy.", "text": "You save.", "notes": "Prices rose."}
        | {"max_chars": 600, "rounds": [_REMEMBERED]},
    ),
    "memory_parts": TemplateInfo("Worlds: macros that print what an agent remembers."),
    "contest_contestant": TemplateInfo("Worlds: the contest's contestant."),
    "supply_chain_manufacturer": TemplateInfo("Worlds: the supply chain's manufacturer."),
    "supply_chain_retailer": TemplateInfo("Worlds: the supply chain's retailer."),
    "supply_chain_ad_writer": TemplateInfo("Worlds: the supply chain's writer of advertisements."),
    "supply_chain_consumer": TemplateInfo("Worlds: the supply chain's consumer."),
    "design_solver": TemplateInfo(
        "Design: proposes the next design from values alone.", _SPACE | {"records": [_RECORD]}
    ),
    "design_designer": TemplateInfo(
        "Design: plays the policymaker.", _SPACE | _MARKET | {"records": [_ROUND]}
    ),
    "design_space": TemplateInfo("Design: lists the variables."),
    "revise_text": TemplateInfo(
        "Text search: revises a text from its scores and feedback.",
        {"view": _TEXT, "context_chars": 6000},
    ),
    "chat_system": TemplateInfo(
        "Chat: the standing instructions. `tools` is empty where they are sent natively.",
        {
            "tools": AnyKeyMapping(start_run="Runs a study."),
            "situation": "No runs.",
            "summary": "None.",
        },
    ),
    "chat_choose": TemplateInfo(
        "Chat, without native tools: chooses a tool.", {"request": "Run it.", "answered": False}
    ),
    "chat_arguments": TemplateInfo(
        "Chat, without native tools: fills in the chosen tool's arguments.",
        {"request": "Run it.", "tool": "start_run", "description": "Runs a study.", "schema": "{}"},
    ),
    "chat_reply": TemplateInfo(
        "Chat, without native tools: asks for a reply to the user.", {"request": "Run it."}
    ),
    "chat_result": TemplateInfo(
        "Chat: gives the model the result of a tool call.",
        {"tool": "start_run", "status": "done", "text": "It finished.", "native": False},
    ),
    "mcp_instructions": TemplateInfo(
        "MCP server: tells an assistant the order of work. A study cannot replace it.", {"wait": 40}
    ),
    "chat_repair": TemplateInfo(
        "Chat: asks again after an unusable reply.", {"reason": "it was empty."}
    ),
    "chat_compact": TemplateInfo(
        "Chat: summarises the older part of a long conversation.",
        {"history": "user: Run it.", "limit": 1500},
    ),
    "optimizer_system": TemplateInfo(
        "Optimiser agent: the standing instructions. `tools` is empty where they go natively.",
        {"tools": [{"name": "run_sobol", "description": "Covers the space.", "parameters": "{}"}]},
    ),
    "optimizer_task": TemplateInfo(
        "Optimiser agent: states the problem, and where the run stands.",
        {
            "description": "A clinic.",
            "instructions": "Try ga first.",
            "study": "{}",
            "omitted": 2,
            "context_chars": 6000,
        },
    ),
    "optimizer_repair": TemplateInfo(
        "Optimiser agent: asks again after a reply that called no tool.",
        {"reason": "it called no tool."},
    ),
    "judge_pair": TemplateInfo(
        "Experiments: says which of two replies is better.",
        {"criteria": "Be right.", "case": _CASE, "first": "Paris.", "second": "Lyon."},
    ),
    "judge_rubric": TemplateInfo(
        "Experiments: rates one reply.",
        {"rubric": "5 is right, and 1 is wrong.", "scale": 5, "case": _CASE, "reply": "Paris."},
    ),
    "improve_prompt": TemplateInfo(
        "Experiments: tells the proposer which prompt it is revising.",
        {"is_system": False, "purpose": "It sorts mail.", "tags": ["{{ message }}"]}
        | {"beside": "Be brief.", "criteria": "Be right.", "instructions": "Keep it short."},
    ),
    "reply_format": TemplateInfo(
        "Wraps each question: asks for JSON, and for a repair.",
        {"question": "What?", "schema": "{}", "reply": "No.", "reason": "it holds no JSON."},
    ),
}
