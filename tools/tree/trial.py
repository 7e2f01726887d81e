"""A short trial of a game's functions, so that a slip shows before a study spends anything."""

from simwright.tools.tree.rules import Rules, changed_state
from simwright.tools.tree.search import TreeSearch
from simwright.tools.tree.states import snapshot

STEPS = 10


def try_game(search: TreeSearch) -> list[str]:
    """Raise what the game's functions raise, or return warnings about them."""
    game = search.game
    search.decide(game.start, simulations=2)
    rules, twin, state = Rules(game, 0), Rules(game, 0), game.start
    for _ in range(min(STEPS, game.horizon or STEPS)):
        if not (actions := rules.actions(state)):
            break
        before, action = snapshot(state), rules.dice.choice(actions)
        after, reward = rules.step(state, action)
        if snapshot(state) != before:
            raise changed_state(state)
        again, repeated = twin.step(state, action)
        if repeated != reward or snapshot(again) != snapshot(after):
            harm = (
                "The game is said to be deterministic, so the search will trust a single draw"
                if game.deterministic
                else "Unless it draws all of its chance from rng, a run cannot be repeated"
            )
            return [f"Warning: step gave two results for one state, action and seed. {harm}."]
        state = after
    return []
