"""The trials and judgements in an experiment's journal, and the scores that follow from them."""

from collections.abc import Sequence
from itertools import pairwise, product
from statistics import fmean

import numpy as np

from simwright.core.arrays import Floats
from simwright.runtime.experiments.judging import (
    RATING,
    TIE,
    Judgement,
    JudgementKey,
    judge_output,
    judgement_keys,
    read_judgements,
)
from simwright.runtime.experiments.plan import (
    TRIAL,
    ExperimentPlan,
    ExperimentTrial,
    TrialKey,
    trial_of,
)
from simwright.runtime.journal import Journal
from simwright.tools.experiments import HalvingRound, count_trials


class TrialTable:
    """The trials in a journal, by contender, case and replication.

    `done` leaves out the trials that another scorer scored, which are in `stored` too.
    """

    def __init__(self, plan: ExperimentPlan, journal: Journal) -> None:
        self.plan, self.judged = plan, read_judgements(plan, journal)
        self.stored = {
            trial: ExperimentTrial(**record)
            for key, record in journal.each(TRIAL)
            if (trial := trial_of(key))
        }
        is_scored = plan.spec.task == "custom"
        self.done = {k: t for k, t in self.stored.items() if not is_scored or t.code == plan.code}

    @staticmethod
    def trial_keys(halving_round: HalvingRound, entrants: Sequence[int]) -> list[TrialKey]:
        """Return a round's trials with each pair together, so that a pause leaves whole pairs."""
        trials = product(halving_round.replications, halving_round.cases, entrants)
        return [(entrant, case, replication) for replication, case, entrant in trials]

    @property
    def progress(self) -> tuple[int, int]:
        """The trials that are done, and the most that are planned."""
        plan = self.plan
        planned = count_trials(plan.halving_rounds)
        planned += plan.spec.improve.trials if plan.spec.improve else 0
        done = sum(not plan.contenders[key[0]].removed for key in self.done)
        return done, max(done, planned)

    def outputs(self, key: TrialKey, entrants: Sequence[int]) -> dict[str, float]:
        """Return a trial's outputs so far. The judge's depends on the round's other `entrants`."""
        if (trial := self.done.get(key)) is None:
            return {}
        if (name := judge_output(self.plan.spec)) is None:
            return trial.outputs
        value = self._rating(key, entrants) if name == RATING else self._win_rate(key, entrants)
        others = {output: number for output, number in trial.outputs.items() if output != name}
        return others if value is None else {name: value} | others

    def judgements(
        self, key: TrialKey, entrants: Sequence[int]
    ) -> dict[tuple[int, ...], Judgement]:
        """Return the judgements of one reply, alone or beside the entrants', by contenders."""
        contender, case, replication = key
        groups = [(contender,), *(tuple(sorted((contender, other))) for other in entrants)]
        keys = (JudgementKey(group, case, replication) for group in groups)
        return {key.contenders: self.judged[key] for key in keys if key in self.judged}

    def failure_score(self, halving_round: HalvingRound, entrants: Sequence[int]) -> float:
        """Return a failed trial's score: the file's, or the worst of the round's and zero."""
        plan = self.plan
        if plan.spec.failure_score is not None:
            return plan.spec.failure_score
        outputs = (self.outputs(key, entrants) for key in self.trial_keys(halving_round, entrants))
        scores = [each[plan.objective] for each in outputs if plan.objective in each]
        return (min if plan.maximize else max)([0.0, *scores])

    def scores(self, halving_round: HalvingRound, entrants: Sequence[int]) -> Floats:
        """Return the scores [entrant, case, replication], with NaN for those yet to come."""
        failed, scores = self.failure_score(halving_round, entrants), []
        for key in self.trial_keys(halving_round, entrants):
            missing = failed if key in self.done and self.done[key].error else np.nan
            scores.append(self.outputs(key, entrants).get(self.plan.objective, missing))
        return np.reshape(scores, (len(halving_round.replications), len(halving_round.cases), -1)).T

    @property
    def finished(self) -> bool:
        """Whether any search has ended, and every trial of every round has run and been judged."""
        plan, entrants = self.plan, self.entrants()
        last = plan.halving_rounds[-1], entrants[-1]
        return (
            (plan.improvement is None or plan.improvement.pick is not None)
            and len(entrants) == len(plan.halving_rounds)
            and all(key in self.done for key in self.trial_keys(*last))
            and all(key in self.judged for key in judgement_keys(plan, *last))
        )

    def entrants(self) -> list[list[int]]:
        """Return the contenders in each round, as far as that is known yet."""
        plan = self.plan
        by_round = [plan.compared]
        for halving_round, following in pairwise(plan.halving_rounds):
            means = self.scores(halving_round, by_round[-1]).mean(axis=(1, 2))
            if np.isnan(means).any():
                break
            best = np.argsort(-means if plan.maximize else means, kind="stable")[: following.size]
            by_round.append(sorted(by_round[-1][index] for index in best))
        return by_round

    def tried_in_last_round(self) -> int:
        """Return how many contenders have ever been tried on the cases that give the verdict."""
        last = self.plan.halving_rounds[-1]
        cases = set(last.cases)
        return len({c for c, case, n in self.stored if case in cases and n in last.replications})

    def _win_rate(self, key: TrialKey, entrants: Sequence[int]) -> float | None:
        """Return the share of the others' replies that this one beats. A failed trial loses."""
        contender, case, replication = key
        shares = []
        for other in set(entrants) - {contender}:
            first, second = sorted((contender, other))
            judgement = self.judged.get(JudgementKey((first, second), case, replication))
            if judgement is None or (rival := self.done.get((other, case, replication))) is None:
                return None
            if (failed := bool(self.done[key].error)) != bool(rival.error):
                shares.append(float(not failed))
            else:
                preference = judgement.preference
                shares.append(preference if contender == first else 1 - preference)
        return fmean(shares) if shares else TIE

    def _rating(self, key: TrialKey, entrants: Sequence[int]) -> float | None:
        """Return the reply's rating. If the judge failed, it is the mean of the others' there."""
        contender, *place = key
        judgement = self.judged.get(JudgementKey((contender,), *place))
        if judgement is None or not judgement.verdicts:
            return None
        if judgement.usable:
            return fmean(judgement.usable)
        others = (self.judged.get(JudgementKey((other,), *place)) for other in entrants)
        ratings = [fmean(other.usable) for other in others if other and other.usable]
        assert self.plan.spec.judge
        return fmean(ratings or [1, self.plan.spec.judge.scale])
