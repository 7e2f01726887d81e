"""The custom task: the user's templates, filled from a case, and the user's scorer if any."""

import contextlib
import copy
import threading
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

from simwright.agents.models.client import full_prompt
from simwright.agents.models.tokens import CHARS_PER_TOKEN
from simwright.core.errors import InputError, RunPaused
from simwright.core.redaction import redact
from simwright.graphs.experiments.task import ActiveTrial, ExperimentTask, UsageForecast
from simwright.runtime.execution.failures import describe_exception
from simwright.runtime.execution.outputs import read_outputs
from simwright.runtime.experiments.case_rows import as_text
from simwright.runtime.experiments.judging import judge_output
from simwright.runtime.experiments.plan import (
    QUESTION,
    SYSTEM,
    Contender,
    ExperimentCase,
    ExperimentPlan,
    ExperimentTrial,
)
from simwright.runtime.experiments.user_code import load_scorer, reply_model

# The tokens in one field of a typical reply, and in a typical reply in free text.
FIELD_TOKENS, TEXT_TOKENS = 40, 200
_MAX_CASES_MEASURED, _MAX_FEEDBACK_CHARS = 20, 2_000


class CustomExperimentTask(ExperimentTask):
    """The scorer sees only usable replies, and one at a time."""

    def __init__(self, plan: ExperimentPlan, folder: Path) -> None:
        super().__init__(plan, folder)
        self._score, self._file = plan.scorer, None
        if plan.spec.scorer and not plan.scorer:
            if plan.spec.is_scored_from_python:
                raise InputError(
                    f"The scorer is {plan.spec.scorer}, which only Python can supply. Call "
                    "simwright.experiment again with the same arguments and the same out folder."
                )
            self._score, self._file = load_scorer(plan.spec, folder)
        self._schema, self._scoring = reply_model(plan.spec), threading.Lock()

    def within(self) -> contextlib.AbstractContextManager[object]:
        """Run in the folder of the experiment's file, if that names the scorer."""
        return self._file.surroundings() if self._file else super().within()

    def forecast(self, contender: Contender) -> UsageForecast:
        """Measure the prompts of the first cases."""
        schema = self._schema
        messages = (self._messages(contender, case) for case in self.cases[:_MAX_CASES_MEASURED])
        chars = fmean(
            len(system + (full_prompt(question, schema) if schema else question))
            for system, question in messages
        )
        reply_tokens = FIELD_TOKENS * len(schema.model_fields) if schema else TEXT_TOKENS
        return UsageForecast(1, chars / CHARS_PER_TOKEN, reply_tokens)

    def play(self, trial: ActiveTrial) -> ExperimentTrial:
        """Ask and score."""
        client, context, schema = trial.client, trial.context, self._schema
        assert client, "this task has no rule"
        system, question = self._messages(trial.contender, self.cases[trial.case])
        reply: Any
        if schema:
            reply = trial.ask(
                lambda: client.ask(question, schema, context, role=QUESTION, system=system)
            ).model_dump(by_alias=True)
            result = ExperimentTrial(answer=as_text(reply))
        else:
            reply, is_cut = trial.ask(
                lambda: client.ask_for_text(question, context, role=QUESTION, system=system)
            )
            result = ExperimentTrial(answer=reply, is_cut=is_cut)
        self._add_score(result, reply, trial.case)
        return result

    def _add_score(self, result: ExperimentTrial, reply: object, case: int) -> None:
        """Call any scorer. An error in it pauses, since it is not the contender's fault."""
        if self._score is None:
            return
        plan = self.plan
        # A function gets each case as it was passed, with any tuples, sets and dates.
        fields = (
            plan.given_cases[case] if plan.scorer and plan.given_cases else self.cases[case].data
        )
        try:
            with self._scoring:
                returned = self._score(reply, copy.deepcopy(dict(fields)))
            targets = [plan.objective]
            if plan.objective == judge_output(plan.spec):
                targets = [] if hasattr(returned, "items") else ["score"]
            result.outputs = read_outputs(returned, targets)
        except (Exception, SystemExit) as error:  # noqa: BLE001 - it is the user's code
            cause = describe_exception(error).replace("the simulator", "the scorer")
            if isinstance(reply, str) and isinstance(error, TypeError | AttributeError):
                cause += "\nThe reply is free text. For a dict of fields, give them in reply."
            raise RunPaused(
                f"{plan.spec.scorer} failed on {self.cases[case].name}, with the reply "
                f"{result.answer:.300}. Fix it, then run `simwright resume DIR`: the replies are "
                f"kept.\n{cause}"
            ) from None
        if isinstance(returned, Mapping) and isinstance(comment := returned.get("feedback"), str):
            result.feedback = (
                redact(comment)[:_MAX_FEEDBACK_CHARS].encode(errors="replace").decode()
            )

    def _messages(self, contender: Contender, case: ExperimentCase) -> tuple[str, str]:
        """Return the system prompt, which is empty if there is none, and the question."""
        prompts = self.prompts(contender)
        system = prompts.render(SYSTEM, **case.fields) if SYSTEM in prompts.overrides else ""
        return system, prompts.render(QUESTION, **case.fields)
