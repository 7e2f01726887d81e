"""Searches for a better wording of one of an experiment's prompts.

`TextSearch` decides what to propose and to race. Here each of its candidates becomes a contender,
and each of its cases a case and a replication among those that the search may see. The experiment's
last round then compares the best revision with the start, on the other cases.
"""

from simwright.agents.roles.text import TextProposer
from simwright.agents.worlds.templates import MAX_TEMPLATE_CHARS
from simwright.core.contract import CallContext
from simwright.core.seeds import derive_seed
from simwright.core.text import Score
from simwright.core.variables import MAX_TEXT_CHARS, Text
from simwright.graphs.experiments.trial_runner import TrialRunner
from simwright.prompts.catalogue import CATALOGUE
from simwright.prompts.formatting import printed
from simwright.prompts.loader import SHIPPED
from simwright.prompts.wording import TemplateWording
from simwright.runtime.experiments.improvement import (
    ROOM_TO_GROW,
    SEARCH,
    shown_name,
    starting_template,
)
from simwright.runtime.experiments.judging import RATING, JudgementKey, judge_output
from simwright.runtime.experiments.plan import (
    EXPERIMENT,
    QUESTION,
    SYSTEM,
    ExperimentPlan,
    TrialKey,
)
from simwright.runtime.experiments.stored_plan import save_plan
from simwright.tools.experiments import split_cases
from simwright.tools.text.search import Step, TextSearch
from simwright.tools.text.settings import TextSettings


def text_search(plan: ExperimentPlan) -> TextSearch:
    """Return the search of an experiment that improves a prompt, before its first step."""
    spec, improve = plan.spec, plan.spec.improve
    assert improve and plan.improvement  # noqa: PT018
    name, wording = plan.improvement.template, TemplateWording(starting_template(plan))
    own = plan.prompt_set(plan.contenders[0]).overrides
    about = SHIPPED.render(
        "improve_prompt",
        is_system=name == SYSTEM,
        purpose=CATALOGUE[name].purpose if name in CATALOGUE else "",
        tags=wording.tags,
        beside=own.get(QUESTION if name == SYSTEM else SYSTEM, ""),
        criteria=(spec.judge.rubric or spec.judge.criteria) if spec.judge else "",
        instructions=improve.instructions,
    )
    max_chars = improve.max_chars or min(len(wording.text) + ROOM_TO_GROW, MAX_TEXT_CHARS)
    return TextSearch(
        {shown_name(name): Text(max_chars, start=wording.text, description=about)},
        improve.trials,
        TextSettings(proposals=improve.proposals),
        derive_seed(spec.seed, "search"),
        description=spec.description,
        objective=plan.objective,
        maximize=plan.maximize,
    )


class PromptSearch:
    """The steps of a search. A judge of pairs compares each revision's reply with the start's."""

    def __init__(self, runner: TrialRunner) -> None:
        self._runner, self._plan = runner, runner.plan
        assert self._plan.improvement and runner.models  # noqa: PT018
        self._improvement, self._search = self._plan.improvement, text_search(self._plan)
        self._wording = TemplateWording(starting_template(self._plan))
        self._split = split_cases(len(self._plan.cases), self._plan.spec.seed)
        client = runner.models.client(self._plan.model_with(self._improvement.keys))
        self._proposer = TextProposer(client, runner.journal, check=self._check)
        # The index among the contenders of each of the search's candidates.
        self._contenders = [0]

    @property
    def most_steps(self) -> int:
        """A bound on the graph's steps in the search."""
        return self._search.budget + self._search.max_proposals + 1

    def next_step(self) -> Step:
        """Return what the search needs next."""
        return self._search.next_step()

    def propose(self) -> None:
        """Ask for one revision, and make it a contender."""
        search, number = self._search, self._search.proposals
        seed = derive_seed(self._plan.spec.seed, "revision", number)
        search.add(self._proposer(search.view(), CallContext(f"revision/{number}", seed)))
        for candidate in search.candidates[len(self._contenders) :]:
            (text,) = candidate.design.values()
            self._contenders.append(self._contender_with(self._wording.revised(text)))

    def race(self) -> None:
        """Run and score the search's next trials."""
        asked, runner = self._search.ask(), self._runner
        keys = [(self._contenders[t.candidate], *self._split.search_trial(t.case)) for t in asked]
        if (output := judge_output(self._plan.spec)) is None:
            runner.run_trials(keys)
        elif output == RATING:
            runner.run_trials(keys)
            runner.run_judgements(JudgementKey((index,), *place) for index, *place in keys)
        else:
            runner.run_trials([*keys, *((0, case, replication) for _, case, replication in keys)])
            runner.run_judgements(JudgementKey((0, i), *place) for i, *place in keys if i)
        self._search.tell(asked, [self._score(key) for key in keys])

    def choose(self) -> None:
        """Journal the candidates and the best revision, even if the start seems better still."""
        search, numbers, journal = self._search, self._contenders, self._runner.journal
        standings, sign = search.standings(), 1 if self._plan.maximize else -1
        means = {c.number: sign * c.mean for c in standings[1:] if c.mean is not None}
        best = search.leader_number or max(means, key=means.__getitem__, default=0)
        candidates = [
            c.model_dump() | {"number": numbers[c.number], "parent": c.parent and numbers[c.parent]}
            for c in standings
        ]
        self._improvement.pick = numbers[best]
        with journal.transaction():
            journal.put(EXPERIMENT, SEARCH, {"candidates": candidates, "unusable": search.unusable})
            save_plan(journal, self._plan)

    def _check(self, name: str, text: str) -> None:
        if len(self._wording.revised(text)) > MAX_TEMPLATE_CHARS:
            raise ValueError("its text is too long.")

    def _contender_with(self, template: str) -> int:
        """Return the contender that has this template, which is added if it is new.

        A resume with another scorer may take another path, so a candidate's number cannot serve.
        """
        contenders = self._plan.contenders
        for index, contender in enumerate(contenders):
            if contender.revision == template:
                return index
        contenders.append(self._plan.revised(template))
        save_plan(self._runner.journal, self._plan)
        return len(contenders) - 1

    def _score(self, key: TrialKey) -> Score:
        trials, case = self._runner.trials, self._plan.cases[key[1]]
        trial, outputs = trials.done[key], trials.outputs(key, [0])
        reasons = [judgement.reasons[:1] for judgement in trials.judgements(key, [0]).values()]
        feedback = {
            "input": case.text,
            "expected": case.expected,
            "reply": trial.answer,
            "error": trial.error or "",
            "outputs": printed(outputs) if len(outputs) > 1 else "",
            "scorer's comment": trial.feedback,
            # In the first order, the start's reply is shown first.
            "judge's reason" if RATING in outputs else "judge's reason, where this is reply B": (
                " ".join(reason for first in reasons for reason in first)
            ),
        }
        value = outputs.get(self._plan.objective, self._plan.spec.failure_score)
        return Score(value, {name: text for name, text in feedback.items() if text})
