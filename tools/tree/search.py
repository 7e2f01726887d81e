"""`TreeSearch`, the public planner: a state goes in, and a decision comes out."""

import contextlib
import itertools
import math
import time
from dataclasses import dataclass, replace
from typing import Any

from simwright.core.arrays import Floats
from simwright.core.checks import check_count, check_seconds, is_real
from simwright.core.errors import InputError, suggest
from simwright.core.game import Game
from simwright.tools.tree.game import CheckedGame, mutated_state_error, short_repr
from simwright.tools.tree.mcts import TREE_POLICIES, MctsSettings, SearchTree
from simwright.tools.tree.mix import EVEN_MIX, TRIAL_GAMES, TrialGames, best_mix
from simwright.tools.tree.rollouts import OutOfTime
from simwright.tools.tree.states import state_key

DEFAULT_SIMULATIONS, DEFAULT_EXPLORATION = 1000, 3.0
# The random steps with which `check_game` tests a game's `step`.
_CHECKED_STEPS = 10


@dataclass(frozen=True)
class ActionEstimate:
    """What the search found out about one legal action.

    Attributes:
        value: The mover's expected total reward, or cost. It is None with no visit.
        doubt: The value's standard error from sampling, which leaves out the bias of the rollouts
            and of the value function. It is None with fewer than two visits.
        index: The action's position among the state's actions.
    """

    action: Any
    value: float | None
    doubt: float | None
    visits: int
    prior: float
    index: int


@dataclass(frozen=True)
class TreeDecision:
    """The `action` to take, its `value`, and all the `options` from best to worst.

    `depth` is the most steps that the tree looked ahead, and `mix` is the weight that it gave to
    rollouts.
    """

    action: Any
    value: float | None
    options: list[ActionEstimate]
    simulations: int
    depth: int
    seconds: float
    mix: float


class TreeSearch:
    """Monte Carlo tree search for a `Game`. No tree is kept from one decision to the next.

    `method` is the tree policy: "ucb", "ocba" or "auto". A leaf's value is `mix` times a rollout's
    return plus `1 - mix` times the value function. By default `mix` is 1 if the game has no value
    function. If it has one, the first decision plays some trial games, and sets `mix` by how well
    the value function and the rollouts predict them. A rollout is cut after `rollout_steps`, and
    the value function then estimates the rest. `exploration` is UCB's constant, in units of the
    returns' spread.
    """

    def __init__(
        self,
        game: Game,
        *,
        method: str = "auto",
        mix: float | None = None,
        rollout_steps: int | None = None,
        exploration: float | None = None,
    ) -> None:
        if not isinstance(game, Game):
            raise InputError(f"game is of type {type(game).__name__}. Give a simwright.Game.")
        if not isinstance(method, str) or method not in TREE_POLICIES:
            raise InputError(f"method is {method!r}. {suggest(str(method), TREE_POLICIES)}")
        self._measuring = mix is None and game.value is not None
        mix = 1.0 if mix is None else mix
        if not is_real(mix) or not 0 <= mix <= 1:
            raise InputError(f"mix is {mix!r}. Give the rollout's share, from 0 to 1.")
        if mix < 1 and not game.value:
            raise InputError(f"mix is {mix}, but the game has no value function. Remove mix.")
        if rollout_steps is not None:
            check_count("rollout_steps", rollout_steps)
            if mix == 0:
                raise InputError(
                    "rollout_steps cuts the rollouts, and with mix = 0 there are none. Remove it, "
                    "or raise mix."
                )
        method = "ocba" if method == "auto" and game.player else method
        if exploration is not None and method == "ocba":
            raise InputError(
                "exploration is UCB's constant, and this search uses OCBA alone. Remove it, or "
                'set method to "ucb".'
            )
        exploration = DEFAULT_EXPLORATION if exploration is None else exploration
        if not is_real(exploration) or not 0 < exploration < math.inf:
            raise InputError(f"exploration is {exploration!r}. Give a number above 0.")
        self.game = game
        self._settings = MctsSettings(method, float(mix), float(exploration), rollout_steps)
        self._trial_games: list[Floats] = []

    def decide(
        self,
        state: Any,
        *,
        simulations: int | None = None,
        deadline: float | None = None,
        horizon: int | None = None,
        seed: int = 0,
    ) -> TreeDecision:
        """Return the best action in `state`, after `simulations` or `deadline` seconds, if sooner.

        With neither, it runs 1,000 simulations. `horizon` is the number of steps that are left, if
        that differs from the game's. Without a deadline, the same seed gives the same decision.
        """
        began = time.monotonic()
        for name, count in (("simulations", simulations), ("horizon", horizon)):
            if count is not None:
                check_count(name, count)
        check_count("seed", seed, 0)
        if deadline is not None:
            check_seconds("deadline", deadline)
        steps = horizon or self.game.horizon or math.inf
        until = None if deadline is None else began + deadline
        if self._measuring:
            self._measure_mix(state, steps, None if deadline is None else began + deadline / 2)
        tree = SearchTree(CheckedGame(self.game, seed), self._settings, state, steps, until)
        if not tree.root.actions:
            raise InputError(f"State {short_repr(state)} has no legal action, so the game is over.")
        limit = simulations or (None if deadline else DEFAULT_SIMULATIONS)
        with contextlib.suppress(OutOfTime):
            for _ in itertools.islice(itertools.count(), limit):
                tree.simulate()
        options, seconds = _ranked_actions(tree), time.monotonic() - began
        best, visits, mix = options[0], tree.root.visits, self._settings.mix
        return TreeDecision(best.action, best.value, options, visits, tree.depth, seconds, mix)

    def _measure_mix(self, state: Any, steps: float, until: float | None) -> None:
        """Play the trial games that there is time for. Later decisions play any that are left.

        They begin at the game's start if it has one, so that no decision depends on earlier ones.
        """
        game, played = self.game, list(self._trial_games)
        if game.start is not None:
            state, steps = game.start, game.horizon or steps
        trials = TrialGames(game, state, steps, self._settings.rollout_steps)
        with contextlib.suppress(OutOfTime):
            while len(played) < TRIAL_GAMES:
                played.append(trials.play(len(played), until))
        self._settings = replace(self._settings, mix=best_mix(played))
        # If not even one game fitted in the time, trying again would only waste more of it.
        self._measuring = len(self._trial_games) < len(played) < TRIAL_GAMES
        self._trial_games = played


def _ranked_actions(tree: SearchTree) -> list[ActionEstimate]:
    """Rank by value minus standard error, so that a few lucky visits do not decide."""
    root = tree.root
    errors = [math.sqrt(edge.variance(root.noise)) if edge.visits else 0.0 for edge in root.edges]

    def sort_key(estimate: ActionEstimate) -> tuple[float, float]:
        edge = root.edges[estimate.index]
        return edge.value - errors[estimate.index] if edge.visits else -math.inf, edge.prior

    estimates = [
        ActionEstimate(
            action=root.actions[index],
            value=tree.model.sign * edge.value + 0.0 if edge.visits else None,
            doubt=errors[index] if edge.visits > 1 else None,
            visits=edge.visits,
            prior=edge.prior,
            index=index,
        )
        for index, edge in enumerate(root.edges)
    ]
    return sorted(estimates, key=sort_key, reverse=True)


def check_game(game: Game, mix: float | None, rollout_steps: int | None) -> list[str]:
    """Try a game's functions before a study spends anything. Return any warnings."""
    if mix is None and game.value:
        # This calls every function, without the cost of the trial games.
        mix = EVEN_MIX
    TreeSearch(game, mix=mix, rollout_steps=rollout_steps).decide(game.start, simulations=2)
    model, duplicate, state = CheckedGame(game, 0), CheckedGame(game, 0), game.start
    for _ in range(min(_CHECKED_STEPS, game.horizon or _CHECKED_STEPS)):
        if not (actions := model.actions(state)):
            break
        key, action = state_key(state), model.random.choice(actions)
        next_state, reward = model.step(state, action)
        if state_key(state) != key:
            raise mutated_state_error(state)
        repeated_state, repeated_reward = duplicate.step(state, action)
        if repeated_reward != reward or state_key(repeated_state) != state_key(next_state):
            effect = (
                "The game is declared deterministic, so the search will trust a single draw"
                if game.deterministic
                else "Unless it takes all of its randomness from rng, a run cannot be repeated"
            )
            return [f"Warning: step gave two results for one state, action and seed. {effect}."]
        state = next_state
    return []
