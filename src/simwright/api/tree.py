"""Tree search from Python."""

from simwright.core.game import Game
from simwright.tools.tree.search import TreeSearch

__all__ = ["Game", "TreeSearch"]
