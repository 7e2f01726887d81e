"""The built-in search methods, as the registry hands them out."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from simwright.core.contract import Optimizer
from simwright.core.method import Method, MethodSettings
from simwright.core.problem import Problem
from simwright.tools.search import settings
from simwright.tools.search.engine import Search, Strategy
from simwright.tools.search.optimizer import SearchOptimizer


@dataclass(frozen=True)
class Batched:
    """Builds a strategy, imported only then. A method that is built so can be rehearsed."""

    path: str

    def strategy(self, search: Search, own: MethodSettings) -> Strategy:
        """The strategy for a batch of runs."""
        strategy: Strategy = resolve_name(f"simwright.tools.search.{self.path}")(search, own)
        return strategy

    def __call__(self, problem: Problem, own: Any, seed: int) -> Optimizer:
        """The optimiser for one real run."""
        return SearchOptimizer(problem, lambda search: self.strategy(search, own), seed)


BO_EI = Method(
    Batched("bayesian:ExpectedImprovement"),
    "Bayesian optimisation by expected improvement: balances exploring and refining",
    settings.BayesianSettings,
)
BO_UCB = Method(
    Batched("bayesian:ConfidenceBound"),
    "Bayesian optimisation by confidence bound: optimistic where little is known",
    settings.UcbSettings,
)
BO_PI = Method(
    Batched("bayesian:ProbabilityOfImprovement"),
    "Bayesian optimisation by probability of improvement: small, safe steps",
    settings.PiSettings,
)
GA = Method(
    Batched("genetic:Genetic"),
    "genetic algorithm: recombines and mutates the best designs",
    settings.GeneticSettings,
)
PSO = Method(
    Batched("swarm:Swarm"),
    "particle swarm: a few designs move towards the best ones",
    settings.SwarmSettings,
)
CMA_ES = Method(
    Batched("evolution:Evolution"),
    "CMA-ES: adapts a normal distribution; suits long searches over real variables",
    settings.EvolutionSettings,
)
SOBOL = Method(Batched("sampling:SobolSearch"), "Sobol sequence: covers the space evenly")
RANDOM = Method(Batched("sampling:RandomSearch"), "random search")
