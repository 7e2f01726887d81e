"""The raw rows of a folder of results, arranged for the tables and the figure."""

from harness import where

from comparison import store
from comparison.methods import PEERS
from comparison.suite import load
from comparison.verdicts import standing


class Scores:
    def __init__(self, folder):
        self.rows = store.rows_in(folder)
        self.suggestions = store.read(folder / "suggestions.jsonl")
        self.long_runs = store.read(folder / "long_runs.jsonl")

    def of(self, problem, method, key="score"):
        """One value for each seed that has been run."""
        return [row[key] for row in where(self.rows, problem=problem, method=method)]

    def excess(self, problem, method):
        """Percentages above the optimum, or the best value known."""
        return [100 * (score / load(problem).best - 1) for score in self.of(problem, method)]

    def peers(self, problem):
        return {name: scores for name in PEERS if (scores := self.of(problem, name))}

    def standing(self, problem, least_seeds=1):
        """None until both `auto` and a peer with that many seeds have been run."""
        ours = self.of(problem, "auto")
        peers = {name: v for name, v in self.peers(problem).items() if len(v) >= least_seeds}
        return standing(ours, peers, load(problem).problem.sign) if ours and peers else None
