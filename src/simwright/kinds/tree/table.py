"""The `[tree]` table of a study."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from simwright.runtime.spec import Count

Number = Annotated[float, Field(strict=True)]
RIVAL_DESCRIPTIONS = {
    "random": "random play",
    "rollout": "the rollout policy",
    "prior": "the prior with no search",
    "plain": "the same search with no prior or value function",
    "search": "the same search",
}


class TreeTable(BaseModel):
    """The `[tree]` table of a study file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    game: str
    """`"othello"`, or `"file.py:name"` for a `Game` or a function that returns one."""
    options: dict[str, Any] = {}
    """That function's arguments. Othello takes `moves = "f5 d6"` and `trained = false`."""
    simulations: Count | None = Field(default=None, ge=1)
    """The most simulations for each decision."""
    deadline: Number | None = Field(default=None, gt=0)
    """The most seconds for each decision. With it, a run cannot be repeated exactly."""
    rival: Literal["random", "rollout", "prior", "plain", "search"] | None = None
    """`"rollout"` is the default if the game has one. `"prior"` does not search, `"plain"` searches
    with no prior or value, and `"search"` needs two players."""
    mix: Number | None = Field(default=None, ge=0, le=1)
    """The weight of a rollout in a leaf's value. By default it is chosen by how well `value`
    and the rollouts predict some trial games."""
    rollout_steps: Count | None = Field(default=None, ge=1)
    """The steps after which a rollout is cut. It is refused with `mix = 0`."""
    exploration: Number | None = Field(default=None, gt=0)
    """UCB's constant, in units of the spread of the returns. By default it is 3."""

    @property
    def decision_budget(self) -> str:
        """What each decision may spend, in words."""
        limits = [f"{self.simulations:,} simulations"] if self.simulations else []
        limits += [f"{self.deadline:g} s"] if self.deadline else []
        return f"at most {' and '.join(limits)}" if len(limits) > 1 else "".join(limits)
