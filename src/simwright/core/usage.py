"""What a run has spent on its model, read from the journal."""

from collections import Counter

from pydantic import BaseModel, ConfigDict

from simwright.core.contract import Records

MODEL_CALL = "model_call"


class Usage(BaseModel):
    """Calls, in all and by role, and the tokens that the endpoint reported.

    The token counts are lower bounds if `calls_without_usage` is above zero.
    """

    model_config = ConfigDict(frozen=True)

    calls: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    calls_without_usage: int = 0
    by_role: dict[str, int] = {}


def model_usage(records: Records) -> Usage:
    """Add up the journalled model calls."""
    calls = list(records.all(MODEL_CALL).values())
    return Usage(
        calls=len(calls),
        input_tokens=sum(call["input_tokens"] or 0 for call in calls),
        output_tokens=sum(call["output_tokens"] or 0 for call in calls),
        calls_without_usage=sum(None in (c["input_tokens"], c["output_tokens"]) for c in calls),
        by_role=Counter(call["role"] for call in calls),
    )
