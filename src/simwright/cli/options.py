"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="The run's folder.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="A new folder for the run. By default, one under runs/."),
]
Seed = Annotated[int | None, Option(metavar="N", help="The run's seed.")]
Budget = Annotated[
    int | None, Option(metavar="N", help="Replications or rounds in all, confirmation included.")
]
Method = Annotated[
    str | None,
    Option(metavar="M", help="auto, a method such as ga, or a schedule such as bo-ei:50,ga:50."),
]
Planning = Annotated[str | None, Option(metavar="EFFORT", help="off, quick or thorough.")]
Workers = Annotated[int | None, Option(metavar="N", help="Replications to run at once.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run them on.")
]
Model = Annotated[
    str | None, Option(metavar="NAME", help="A language model, to plan with or to play the agents.")
]
BaseUrl = Annotated[str | None, Option(metavar="URL", help="Its OpenAI-compatible endpoint.")]
MaxCalls = Annotated[int | None, Option(metavar="N", help="The cap on the run's model calls.")]
MaxTokens = Annotated[int | None, Option(metavar="N", help="The cap on the run's model tokens.")]
MaxCost = Annotated[
    float | None, Option(metavar="X", help="The cap on their cost, if the study gives prices.")
]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]


def model_keys(**keys: Any) -> dict[str, Any] | None:
    """The `[model]` keys that options have set, if any."""
    return {key: value for key, value in keys.items() if value is not None} or None
