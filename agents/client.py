"""Puts a question to the model and returns a validated answer, paying for each attempt once.

Attempts are journalled by their place in the run and never by prompt, so the same question asked
in two places is two samples, while a resumed run replays both for nothing.
"""

import itertools
import time
from collections.abc import Callable, Iterable

from simwright.agents.endpoint import Completion, Endpoint
from simwright.agents.extraction import MAX_REPLY_CHARS, Reply, extract
from simwright.agents.faults import EndpointError, Fault
from simwright.agents.schemas import describe, response_format
from simwright.core.contract import CallContext, Json, Records
from simwright.core.errors import RunPaused, SimwrightError
from simwright.core.model_settings import ModelSettings
from simwright.core.seeds import derive_seed
from simwright.core.usage import MODEL_CALL
from simwright.prompts.loader import render

# On the low side, so that calls with no reported usage reach the token cap early and not late.
CHARS_PER_TOKEN = 3

# The same prompt would meet these again on every resume, so they must not pause the run.
_REFUSALS = {
    Fault.PROMPT_TOO_LONG: "the prompt is too long for the model. Lower model.context_chars.",
    Fault.PROMPT_FILTERED: "the endpoint's content filter refused the prompt.",
}
_REMEDIES = {
    Fault.UNREACHABLE: "Check that the server is running at model.base_url",
    Fault.DEADLINE: "Check the server's load, or raise model.timeout",
    Fault.RATE_LIMIT: "Wait for the rate limit to lift",
    Fault.KEY_REFUSED: (
        "Check the key. It is sent only if model.api_key_env names its variable, and only to the "
        "server named beside that"
    ),
    Fault.NO_QUOTA: "Add credit to the account",
    Fault.NOT_FOUND: "Check model.name, and model.base_url, which usually ends in /v1",
    Fault.BAD_REQUEST: "Check that the endpoint accepts the [model] settings",
    Fault.MALFORMED: "Check that model.base_url is an OpenAI-compatible API",
}


class UnusableReply(SimwrightError):
    """The endpoint works, but gave no answer to this question that can be used."""


class ModelClient:
    """The run's model. Raises `InputError` if the key that the settings name is not set."""

    def __init__(self, settings: ModelSettings, records: Records) -> None:
        self.settings = settings
        self._records = records
        self._endpoint = Endpoint(settings)

    @property
    def name(self) -> str:
        """The model's name."""
        return self.settings.name

    def ask(
        self,
        prompt: str,
        schema: type[Reply],
        context: CallContext,
        *,
        role: str,
        check: Callable[[Reply], None] | None = None,
    ) -> Reply:
        """The model's answer as a `schema`. `check` raises `ValueError` to have it put right.

        Raises `UnusableReply` when the repairs run out, and `RunPaused` at a cap or an outage.
        """
        repairs, reply, reason = 0, "", ""
        attempts = itertools.count()
        while repairs <= self.settings.repairs:
            attempt = next(attempts)
            place = CallContext(f"{context.key}#{attempt}", derive_seed(context.seed, attempt))
            call = self._records.get(MODEL_CALL, place.key)
            if call is None:
                text = render(
                    "reply_format",
                    question=prompt,
                    schema=describe(schema),
                    reply=reply,
                    reason=reason,
                )
                call = self._pay(text, response_format(schema), place, role)
            if call["fault"] == Fault.SCHEMA_REJECTED:
                continue
            if call["fault"]:
                raise UnusableReply(_REFUSALS[call["fault"]])
            try:
                return _answer(call, schema, check)
            except ValueError as error:
                repairs, reply, reason = repairs + 1, call["reply"], str(error)
        raise UnusableReply(f"no usable reply in {repairs} attempt(s). Of the last: {reason}")

    def _pay(self, prompt: str, form: Json, place: CallContext, role: str) -> Json:
        earlier = self._records.all(MODEL_CALL).values()
        self._check_caps(len(earlier), _tokens(earlier))
        plain = not self.settings.send_schema or any(
            call["fault"] == Fault.SCHEMA_REJECTED and call["model"] == self.name
            for call in earlier
        )
        started, fault = time.monotonic(), None
        try:
            completion = self._endpoint.complete(prompt, None if plain else form, place.seed)
        except EndpointError as error:
            if error.fault is not Fault.SCHEMA_REJECTED and error.fault not in _REFUSALS:
                raise RunPaused(self._outage(error)) from None
            completion, fault = Completion(str(error), None, None, None), error.fault.value
        call = {
            "role": role,
            "model": self.name,
            "prompt": prompt,
            "reply": completion.text[: MAX_REPLY_CHARS + 1],
            "finish_reason": completion.finish_reason,
            "input_tokens": completion.input_tokens,
            "output_tokens": completion.output_tokens,
            "seconds": time.monotonic() - started,
            "fault": fault,
        }
        self._records.put(MODEL_CALL, place.key, call)
        return call

    def _check_caps(self, calls: int, tokens: int) -> None:
        if calls >= self.settings.max_calls:
            raise RunPaused(
                f"The run has made {calls} model calls, and max_calls is {self.settings.max_calls}."
                f" To go on, run `simwright resume DIR --max-calls N` with N above {calls}."
            )
        if self.settings.max_tokens is not None and tokens >= self.settings.max_tokens:
            raise RunPaused(
                f"The run has used {tokens} tokens, and max_tokens is {self.settings.max_tokens}."
                f" To go on, run `simwright resume DIR --max-tokens N` with N above {tokens}."
            )

    def _outage(self, error: EndpointError) -> str:
        remedy = _REMEDIES.get(error.fault, "Wait for the endpoint to recover")
        asked = f" It asks for a wait of {error.retry_after:.0f} s." if error.retry_after else ""
        return (
            f"The model {self.name} at {self.settings.base_url} did not answer ({error}).{asked} "
            f"{remedy}, then run `simwright resume DIR`."
        )


def _answer(call: Json, schema: type[Reply], check: Callable[[Reply], None] | None) -> Reply:
    # What parses in a cut reply may be a draft that the model was about to correct.
    if call["finish_reason"] == "length":
        raise ValueError("it was cut off at the length limit, so it must be shorter.")
    answer = extract(call["reply"], schema)
    if check:
        check(answer)
    return answer


def _tokens(calls: Iterable[Json]) -> int:
    """The tokens spent, judged from the text where the endpoint reported none."""
    return sum(
        len(call[text]) // CHARS_PER_TOKEN if call[count] is None else call[count]
        for call in calls
        for text, count in (("prompt", "input_tokens"), ("reply", "output_tokens"))
        if not call["fault"]
    )
