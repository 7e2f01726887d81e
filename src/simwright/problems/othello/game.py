"""Othello as a game for tree search."""

from simwright.core.errors import InputError
from simwright.core.game import Game
from simwright.problems.othello import board
from simwright.problems.othello.network import Network


def othello(moves: str = "", trained: bool = True) -> Game:
    """The game after some `moves`, such as `"f5 d6"`. A `trained` one has a prior and a value."""
    if not isinstance(moves, str):
        raise InputError(f'moves is {moves!r}. Give squares in one text, such as "f5 d6".')
    if not isinstance(trained, bool):
        raise InputError(f"trained is {trained!r}. Use true or false.")
    position, played = board.START, "".join(moves.lower().replace(",", " ").split())
    for at in range(0, len(played), 2):
        square, legal = played[at : at + 2], board.actions(position)
        if square not in legal:
            hint = f"The legal ones are {', '.join(legal)}." if legal else "The game is over."
            raise InputError(f"moves has {square!r} as move {at // 2 + 1}. {hint}")
        position, _ = board.step(position, square)
    network = Network() if trained else None
    return Game(
        board.actions,
        board.step,
        start=position,
        player=lambda position: position.player,
        prior=network.prior if network else None,
        value=network.value if network else None,
        deterministic=True,
    )
