"""Improves texts by revising the best candidate, and racing the revisions on common cases.

The search holds neither the proposer nor the scorer. Its caller repeats:

    while (step := search.next_step()) != "done":
        if step == "propose":
            search.add(propose(search.view()))
        else:
            trials = search.ask()
            search.tell(trials, [score(trial) for trial in trials])

The scores that chose the `leader` flatter it. The caller must confirm it against the start, on
cases that the search never saw.

Revising from scores and feedback follows GEPA (Agrawal and others). The departures are for noisy
scores: no revision is accepted or dropped for good, since trials go to whichever candidate may
gain most over the leader, and no revision is scored on a case that its author was shown.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Literal

import numpy as np

from simwright.core.answer import TextCandidate
from simwright.core.seeds import generator
from simwright.core.text import (
    LISTED,
    REPEATED,
    Candidate,
    Example,
    Revision,
    Score,
    TextView,
    Trial,
    TriedText,
)
from simwright.core.variables import Design, Text
from simwright.tools.text.ranking import Ranking, rank
from simwright.tools.text.settings import TextSettings
from simwright.tools.threads import one_blas_thread

# The cases on which a new candidate runs before it is judged at all.
FIRST_CASES = 2
# By default there is a proposal for every so many trials, up to a number that stays quick to rank.
TRIALS_PER_PROPOSAL, USUAL_MAX_PROPOSALS = 3, 100
# The next revision is asked for once no candidate has this chance of beating the leader, or else
# after so many trials, since telling near equals apart gains less than a new revision does.
SETTLED_CHANCE, LONGEST_RACE = 0.45, 4
# The share of the budget that is kept for a final race, with no new candidates.
FINAL_SHARE = 0.12
# A long search refits its ranking after this share of the trials so far, which keeps it quick.
_STEP_SHARE = 0.01
# Beyond this many candidates, the ranking's variances are chosen anew only as the trials grow by
# this factor.
_FEW_CANDIDATES, _REFIT_GROWTH = 10, 1.3

Step = Literal["propose", "race", "done"]


class TextSearch:
    """A search that may spend `budget` trials on the `texts`.

    Args:
        texts: The variables to reword, by name.
        budget: How many trials it may ask for.
        settings: Its settings.
        seed: The seed for its choice of examples.
        width: How many trials it asks for at once, if it can use as many.
        description: The system or the task, for the proposer.
        objective: The name of the score.
        maximize: Whether a higher score is better.
        limits: The text of each limit that a score's `excess` refers to.
        exact: Whether scores have no noise, so that each candidate runs once.
        start: The first design, with any other variables. By default it has each text's `start`.

    Attributes:
        candidates: All candidates so far. A candidate's number is its index, and 0 is the start.
        scores: Each candidate's scores by case.
        spent: How many trials it has been told of.
        proposals: How many revisions it has been given.
        max_proposals: How many it may ask for.
        unusable: How many proposed texts were not tried, by reason.
    """

    def __init__(
        self,
        texts: Mapping[str, Text],
        budget: int,
        settings: TextSettings | None = None,
        seed: int = 0,
        *,
        width: int = 2,
        description: str = "",
        objective: str = "score",
        maximize: bool = True,
        limits: Sequence[str] = (),
        exact: bool = False,
        start: Design | None = None,
    ) -> None:
        self._texts, self._settings, self._seed = dict(texts), settings or TextSettings(), seed
        self._task = description, objective, maximize, [*limits]
        self._width, self._maximize, self._exact = width, maximize, exact
        self._first_cases = 1 if exact else FIRST_CASES
        self.budget, self.max_proposals = budget, most_proposals(self._settings, budget, exact)
        self.candidates = [Candidate(design=start or {n: t.start for n, t in texts.items()})]
        self.scores: list[dict[int, Score]] = [{}]
        self.spent = self.proposals = 0
        self.unusable = Counter[str]()
        self._lists = [name for name, text in texts.items() if text.candidates]
        self._lists_entered = 0
        # The trials that were spent at the last proposal, and whether that gave a candidate.
        self._proposed_at, self._was_usable = 0, True
        self._ranking: Ranking | None = None
        self._variances: tuple[float, float] | None = None
        self._refitted_at = 0

    def restore(self, candidates: Sequence[Candidate], scores: Sequence[dict[int, Score]]) -> None:
        """Go on from an earlier search's candidates and scores, which cost none of the budget."""
        self.candidates, self.scores, self._ranking = [*candidates], [*map(dict, scores)], None

    # The loop

    def next_step(self) -> Step:
        """Return what the search needs next."""
        if self.spent >= self.budget:
            return "done"
        self._enter_list()
        waiting = sum(self._first_cases - len(self.scores[c]) for c in self._new)
        if self._has_room and self.scores[self.leader_number]:
            if waiting:
                # Several revisions run together if that keeps more workers busy.
                if self._was_usable and waiting + 2 * self._first_cases <= self._width:
                    return "propose"
            elif self._is_proposal_due:
                return "propose"
        return "race" if waiting or self._can_race else "done"

    def view(self) -> TextView:
        """Return what the proposer needs to revise the leader. The texts take turns."""
        name, leader = self._variable, self.leader_number
        design, scores = self.candidates[leader].design, self.scores[leader]
        newest_first = reversed(range(len(self.candidates)))
        wordings = {self.candidates[number].design[name]: number for number in newest_first}
        return TextView(
            *self._task,
            variable=name,
            about=self._texts[name].description,
            max_chars=self._texts[name].max_chars,
            text=design[name],
            score=self._estimate(leader),
            others={other: value for other, value in design.items() if other != name},
            examples=[Example(scores[k].value, {**scores[k].feedback}) for k in self._examples()],
            tried=[
                TriedText(text, self._estimate(number), len(self.scores[number]))
                for text, number in wordings.items()
                if text != design[name]
            ],
        )

    def add(self, revision: Revision) -> None:
        """Take up the proposer's answer to the latest `view`."""
        name, leader, size = self._variable, self.leader_number, len(self.candidates)
        self.unusable.update(revision.rejected)
        if revision.text is not None:
            scores = self.scores[leader]
            shown = [case for case in self._examples() if scores[case].feedback]
            self.enter({name: revision.text}, revision.author, revision.reason, shown)
            self.unusable.update([REPEATED] * (len(self.candidates) == size))
        self._proposed_at, self._was_usable = self.spent, len(self.candidates) > size
        self.proposals += 1

    def enter(
        self, changes: Design, author: str, reason: str = "", shown: Collection[int] = ()
    ) -> None:
        """Add the leader with these changes as a candidate, unless that is one already."""
        number = self.leader_number
        parent = self.candidates[number]
        reworded = [name for name in changes if name in self._texts]
        # New values of the other variables replace all of the old, since one may now be absent.
        kept = parent.design if reworded else {name: parent.design[name] for name in self._texts}
        design = kept | changes
        if any(candidate.design == design for candidate in self.candidates):
            return
        origin = {"parent": number, "variable": reworded[0] if reworded else None}
        self.candidates.append(
            Candidate(
                design=design, **origin, author=author, reason=reason, shown=parent.shown | {*shown}
            )
        )
        self.scores.append({})

    def ask(self) -> list[Trial]:
        """Return the next trials: the first ones of new candidates, or else more of the race."""
        planned: list[tuple[int, int]] = []
        cases = [set(own) for own in self.scores]

        def pair(first: int, second: int) -> None:
            for number, case in self._next_common_case(first, second, cases):
                planned.append((number, case))
                cases[number].add(case)

        if new := self._new:
            for _, number in itertools.product(range(self._first_cases), new):
                if len(cases[number]) < self._first_cases:
                    pair(number, self.candidates[number].parent or 0)
        else:
            leader = self.leader_number
            gains = self._ranked.threats(leader)[1] + 1e-9
            gains[leader] = 0
            while len(planned) < max(self._width, _STEP_SHARE * self.spent):
                added = [len(now) - len(own) for now, own in zip(cases, self.scores, strict=True)]
                pair(int((gains / (1 + np.array(added))).argmax()), leader)
        affordable = planned[: self.budget - self.spent]
        return [Trial(number, self.candidates[number].design, case) for number, case in affordable]

    def tell(self, trials: Sequence[Trial], scores: Sequence[Score]) -> None:
        """Learn the score of each trial."""
        for trial, score in zip(trials, scores, strict=True):
            self.scores[trial.candidate][trial.case] = score
        self.spent += len(trials)
        self._ranking = None

    # The result

    @property
    def leader_number(self) -> int:
        """The number of the candidate that seems best, among those that have run enough."""
        ready = [c for c, own in enumerate(self.scores) if len(own) >= self._first_cases]
        return self._ranked.best(ready) if len(ready) > 1 else next(iter(ready), 0)

    @property
    def leader(self) -> Candidate:
        """The candidate that seems best."""
        return self.candidates[self.leader_number]

    def standings(self) -> list[TextCandidate]:
        """Return every candidate with its origin and its estimate, in the order of their entry."""
        return [
            TextCandidate(
                number=number,
                **candidate.model_dump(exclude={"shown"}),
                replications=len(scores),
                failures=sum(score.value is None for score in scores.values()),
                mean=self._estimate(number),
            )
            for number, (candidate, scores) in enumerate(
                zip(self.candidates, self.scores, strict=True)
            )
        ]

    # Deciding

    @property
    def _ranked(self) -> Ranking:
        """The ranking as of the last scores. Newer candidates have none, and are not in it."""
        if self._ranking is None:
            trials = sum(map(len, self.scores))
            if len(self.scores) <= _FEW_CANDIDATES or trials >= _REFIT_GROWTH * self._refitted_at:
                self._variances, self._refitted_at = None, trials
            with one_blas_thread():
                self._ranking = rank(
                    self.candidates,
                    self.scores,
                    maximize=self._maximize,
                    exact=self._exact,
                    variances=self._variances,
                )
            self._variances = self._ranking.variances
        return self._ranking

    def _estimate(self, number: int) -> float | None:
        has_worked = any(score.value is not None for score in self.scores[number].values())
        return self._ranked.value(number) if has_worked else None

    @property
    def _new(self) -> list[int]:
        """The candidates that have not had their first cases."""
        return [c for c, own in enumerate(self.scores) if len(own) < self._first_cases]

    @property
    def _variable(self) -> str:
        return [*self._texts][self.proposals % len(self._texts)]

    @property
    def _can_race(self) -> bool:
        return len(self.candidates) > 1 and not self._exact

    @property
    def _open_budget(self) -> float:
        """The trials after which no new candidate enters."""
        last = self.budget - self._first_cases
        return last if self._exact else min(last, (1 - FINAL_SHARE) * self.budget)

    @property
    def _has_room(self) -> bool:
        waiting = self._first_cases * len(self._new)
        return self.proposals < self.max_proposals and self.spent + waiting <= self._open_budget

    @property
    def _is_proposal_due(self) -> bool:
        if not self._can_race:
            return True
        since, spacing = self.spent - self._proposed_at, self._open_budget / self.max_proposals
        if since >= max(LONGEST_RACE, spacing):
            return True
        leader = self.leader_number
        chances = np.delete(self._ranked.threats(leader)[0], leader)
        # With few proposals to spend, each should build on a leader that is well known.
        return bool(since >= spacing / 2 and chances.max() < SETTLED_CHANCE)

    def _enter_list(self) -> None:
        """Enter one variable's listed texts when its turn has come, as changes to the leader."""
        while (turn := self._lists_entered) < len(self._lists):
            is_due = self.spent >= turn * self._open_budget / len(self._lists)
            if turn and (self._new or (self._can_race and not is_due)):
                return
            name = self._lists[turn]
            known = {candidate.design[name] for candidate in self.candidates}
            for text in self._texts[name].candidates:
                if text not in known:
                    self.enter({name: text}, LISTED)
            self._lists_entered += 1

    def _examples(self) -> list[int]:
        """Return the cases of the leader that the proposer is shown, the worst first."""
        scores, sign = self.scores[self.leader_number], 1 if self._maximize else -1

        def badness(case: int) -> tuple[bool, float]:
            return scores[case].value is not None, sign * (scores[case].value or 0.0)

        count = self._settings.examples
        draws = generator(self._seed, "examples", self.proposals).random(len(scores)).tolist()
        shuffled = [case for _, case in sorted(zip(draws, sorted(scores), strict=True))]
        # The worse half of a random sample, so that each revision sees other faults.
        return sorted(shuffled[: 2 * count], key=badness)[:count]

    def _next_common_case(
        self, first: int, second: int, cases: Sequence[set[int]]
    ) -> list[tuple[int, int]]:
        """Return the trials that give two candidates one more case in common."""
        if self._exact:
            return [(first, 0)]
        behind, ahead = sorted((first, second), key=lambda number: len(cases[number]))
        if usable := cases[ahead] - cases[behind] - self.candidates[behind].shown:
            return [(behind, min(usable))]
        closed = cases[behind] | self.candidates[behind].shown | self.candidates[ahead].shown
        case = next(case for case in itertools.count() if case not in closed)
        return [(number, case) for number in sorted({first, second})]


def most_proposals(settings: TextSettings, budget: int, exact: bool = False) -> int:
    """Return how many revisions a search of `budget` trials may ask for."""
    if settings.proposals is not None:
        return settings.proposals
    return min(budget - 1 if exact else max(1, budget // TRIALS_PER_PROPOSAL), USUAL_MAX_PROPOSALS)
