"""The search methods' settings, kept apart so that checking a study file imports no torch."""

from pydantic import Field

from simwright.core.method import MethodSettings

# A population is drawn whole, so a far larger one would fill the memory before anything is tried.
MAX_POPULATION = 100_000


class BayesianSettings(MethodSettings):
    """Settings of `bo-ei`."""

    initial: int | None = Field(
        None,
        ge=2,
        description="results needed to fit the model; by default variables + 2, from 5 to 20",
    )


class UcbSettings(BayesianSettings):
    """Settings of `bo-ucb`."""

    beta: float = Field(
        2.0, gt=0, description="the bound lies sqrt(beta) standard errors from the mean"
    )


class PiSettings(BayesianSettings):
    """Settings of `bo-pi`."""

    margin: float = Field(
        0.01, ge=0, description="the least gain, in standard deviations of the results"
    )


class GeneticSettings(MethodSettings):
    """Settings of `ga`."""

    population: int = Field(10, ge=2, le=MAX_POPULATION, description="designs in a generation")
    tournament: int = Field(
        3, ge=1, le=MAX_POPULATION, description="designs that compete to be a parent"
    )
    crossover: float = Field(0.7, ge=0, le=1, description="chance that a child has two parents")
    mutation: float = Field(0.2, ge=0, le=1, description="chance that a variable changes")
    step: float = Field(
        0.1, gt=0, description="standard deviation of a change, as a share of the range"
    )


class SwarmSettings(MethodSettings):
    """Settings of `pso`."""

    particles: int = Field(5, ge=2, le=MAX_POPULATION, description="size of the swarm")
    inertia: float = Field(
        0.7298, ge=0, le=1, description="share of its velocity that a particle keeps"
    )
    cognitive: float = Field(1.4962, ge=0, description="pull towards the particle's best design")
    social: float = Field(1.4962, ge=0, description="pull towards the swarm's best design")


class EvolutionSettings(MethodSettings):
    """Settings of `cma-es`."""

    population: int | None = Field(
        None,
        ge=4,
        le=MAX_POPULATION,
        description="designs in a generation; by default 4 + 3 ln(dimension)",
    )
    step: float = Field(
        0.25, gt=0, le=1, description="first standard deviation, as a share of the range"
    )
