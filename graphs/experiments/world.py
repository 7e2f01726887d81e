"""The world task: a contender's cast plays some rounds under one design, from the world's start."""

import contextlib
from pathlib import Path
from statistics import fmean

from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.engine import RoundEngine
from simwright.agents.worlds.forecast import forecast_round
from simwright.core.errors import RunPaused
from simwright.core.persona import RULE
from simwright.core.scene import Round, thawed
from simwright.core.seeds import subcontext
from simwright.graphs.experiments.task import ActiveTrial, ExperimentTask, UsageForecast
from simwright.graphs.world.round import round_player
from simwright.prompts.formatting import printed, quoted
from simwright.runtime.experiments.plan import Contender, ExperimentPlan, ExperimentTrial
from simwright.runtime.experiments.user_code import load_experiment_world
from simwright.runtime.round_outputs import score_round
from simwright.runtime.worlds import describe_fault

# The most agents that decide at once in a trial, and the most moves that its answer shows.
_MAX_AGENTS_AT_ONCE, _MAX_MOVES_SHOWN = 8, 12


class WorldExperimentTask(ExperimentTask):
    """Outputs are means over the rounds. A trial ends and fails at its first unusable reply."""

    def __init__(self, plan: ExperimentPlan, folder: Path) -> None:
        super().__init__(plan, folder)
        self._source, data = load_experiment_world(plan.spec, folder), self.cases[0].data
        self._world, self._design, self._rounds = self._source.world, data["design"], data["rounds"]

    def within(self) -> contextlib.AbstractContextManager[object]:
        """Run in the folder of the world's file."""
        return self._source.within()

    def forecast(self, contender: Contender) -> UsageForecast:
        """Measure the prompts of a first round."""
        assert contender.cast
        cast = Cast(self._world, contender.cast, self.plan.spec.seed, None, self.prompts(contender))
        with contextlib.suppress(ArithmeticError):
            spending = forecast_round(cast, self._design, self.plan.spec.model)
            totals = map(sum, zip(*(usage[1:] for usage in spending), strict=True))
            return UsageForecast(*(self._rounds * total for total in totals))
        return UsageForecast(self._rounds * sum(map(len, self._world.seats.values())), 0, 0)

    def play(self, trial: ActiveTrial) -> ExperimentTrial:
        """Play the rounds. The world's draws are the same for every contender."""
        engine = RoundEngine(self._world, cast := self._cast(trial))
        play = round_player(engine, _MAX_AGENTS_AT_ONCE) if cast.has_models else engine.play
        state, scores = engine.initial, []
        for step in range(self._rounds):
            try:
                played = play(self._design, state, subcontext(trial.context, step))
                moves = [*played.moves.values(), *played.spoken.values()]
                trial.asked += sum(move.by != RULE for move in moves if move.action)
                trial.faults += tuple(move.fallback for move in moves if move.fallback)
                if trial.faults:
                    return ExperimentTrial(error=trial.faults[0])
                scores.append(score_round(self._world, played.scene, [self.plan.objective]).outputs)
            except RunPaused:
                raise
            except (Exception, SystemExit) as error:  # noqa: BLE001 - it is the user's code
                return ExperimentTrial(error=f"the world failed: {describe_fault(error)}")
            state = played.state
        outputs = {name: fmean(s[name] for s in scores if name in s) for name in scores[0]}
        return ExperimentTrial(outputs=outputs, answer=_last_moves(played))

    def _cast(self, trial: ActiveTrial) -> Cast:
        """Return the trial's cast. Personas that stay for a whole run are drawn for each trial."""
        cast_list = trial.contender.cast
        assert cast_list
        prompts = self.prompts(trial.contender)
        return Cast(self._world, cast_list, trial.context.seed, trial.models, prompts)


def _last_moves(played: Round) -> str:
    moves = [pair for pair in (*played.moves.items(), *played.spoken.items()) if pair[1].action]
    lines = [
        f"{name}: {printed(thawed(move.action))}" + f", {quoted(move.reason)}" * bool(move.reason)
        for name, move in moves[:_MAX_MOVES_SHOWN]
    ]
    if len(moves) > _MAX_MOVES_SHOWN:
        lines.append(f"and {len(moves) - _MAX_MOVES_SHOWN:,} more")
    return "\n".join(lines)
