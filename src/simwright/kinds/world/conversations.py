"""Counts how a run's conversations ended, for the report, one round at a time."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from simwright.core.contract import Json

# The parts of a run that get a row each. All other branches belong to the search.
_PARTS = {"confirm": "At the answer", "baseline": "At the baseline", "": "In all other rounds"}


@dataclass
class Endings:
    """The groups of one conversation in one part of the run."""

    turns: int = 0
    ended: Counter[str] = field(default_factory=Counter)
    left_by_role: Counter[str] = field(default_factory=Counter)
    # The sum of each numeric term over the agreements, and how often each choice was agreed.
    sums: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    choices: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))

    @property
    def groups(self) -> int:
        """The number of groups."""
        return self.ended.total()


class ConversationTally:
    """The `Endings` of each conversation of a world, by part of the run."""

    def __init__(self, world: Json) -> None:
        self._outlines = world.get("conversations", {})
        self._endings: dict[tuple[str, str], Endings] = defaultdict(Endings)

    def add(self, played: Json) -> None:
        """Count the conversations of one journalled round."""
        part = played["branch"] if played["branch"] in _PARTS else ""
        for group in played.get("conversations", ()):
            endings = self._endings[group["name"], part]
            endings.turns += len(group["turns"])
            endings.ended[group["ended"]] += 1
            if group["left"]:
                endings.left_by_role[played["moves"][group["left"]]["role"]] += 1
            kinds = self._outlines.get(group["name"], {}).get("terms", {})
            for term, value in (group["terms"] or {}).items():
                if (kind := kinds.get(term, {}).get("type")) in ("real", "integer"):
                    endings.sums[term] += value
                elif kind == "choice":
                    endings.choices[term][str(value)] += 1

    def rows(self) -> list[tuple[str, str, Endings]]:
        """Return the conversation's name, the part of the run and the endings, for each row."""
        names = dict.fromkeys(name for name, _ in self._endings)
        keys = [(name, part) for name in names for part in _PARTS if (name, part) in self._endings]
        has_parts = any(part for _, part in keys)
        return [
            (name, _PARTS[part] if has_parts else "In all rounds", self._endings[name, part])
            for name, part in keys
        ]
