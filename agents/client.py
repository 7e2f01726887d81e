"""Puts a question to the model and returns a validated answer, paying for each attempt once.

Attempts are journalled by their place in the run and never by prompt, so the same question asked
in two places is two samples, while a resumed run replays both for nothing.
"""

import itertools
from collections.abc import Callable

from simwright.agents.exchange import Exchange
from simwright.agents.extraction import Reply, extract
from simwright.agents.faults import REFUSALS, Fault
from simwright.agents.schemas import describe, response_format
from simwright.core.contract import CallContext, Json, Records
from simwright.core.errors import SimwrightError
from simwright.core.model_settings import ModelSettings
from simwright.core.seeds import derive_seed
from simwright.core.usage import MODEL_CALL
from simwright.prompts.loader import SHIPPED, PromptSet


class UnusableReply(SimwrightError):
    """The endpoint works, but gave no answer to this question that can be used."""


class ModelClient:
    """One model, for any thread. Raises `InputError` if the key that it names is not set.

    A run takes its clients from `Models`. One made alone has caps of its own and needs no closing,
    since it hangs up between calls. Whoever asks through it words the question with its `prompts`.
    """

    def __init__(
        self,
        settings: ModelSettings,
        records: Records,
        exchange: Exchange | None = None,
        prompts: PromptSet = SHIPPED,
    ) -> None:
        self.settings, self.prompts = settings, prompts
        self._records = records
        self._exchange = exchange or Exchange(settings, records, lasting=False)
        self._exchange.admit(settings)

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
            with self._exchange.visit():
                call = self._records.get(MODEL_CALL, place.key)
                if call is None:
                    text = self.prompts.render(
                        "reply_format",
                        question=prompt,
                        schema=describe(schema),
                        reply=reply,
                        reason=reason,
                    )
                    form = response_format(schema)
                    call = self._exchange.pay(self.settings, text, form, place, role)
            if call["fault"] == Fault.SCHEMA_REJECTED:
                continue
            if call["fault"]:
                raise UnusableReply(REFUSALS[call["fault"]])
            try:
                return _answer(call, schema, check)
            except ValueError as error:
                repairs, reply, reason = repairs + 1, call["reply"], str(error)
        raise UnusableReply(f"no usable reply in {repairs} attempt(s). Of the last: {reason}")


def _answer(call: Json, schema: type[Reply], check: Callable[[Reply], None] | None) -> Reply:
    # What parses in a cut reply may be a draft that the model was about to correct.
    if call["finish_reason"] == "length":
        raise ValueError("it was cut off at the length limit, so it must be shorter.")
    answer = extract(call["reply"], schema)
    if check:
        check(answer)
    return answer
