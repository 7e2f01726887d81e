"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="The run's folder.")]
Out = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="A new or empty folder for the run. By default runs/<study>-1, -2 and so on.",
    ),
]
Seed = Annotated[int | None, Option(metavar="N", help="The random seed, in place of the study's.")]
Budget = Annotated[
    int | None,
    Option(
        metavar="N",
        help="The replications, rounds or episodes in all, including the confirmation and any "
        "that are already spent.",
    ),
]
TimeLimit = Annotated[
    float | None,
    Option(
        metavar="SECONDS",
        help="End with a confirmed answer within this time. A finished run gets this much more.",
    ),
]
MinGain = Annotated[
    float | None,
    Option(
        metavar="X",
        help="Stop searching once the objective is unlikely to improve by X. 0 never stops.",
    ),
]
Method = Annotated[
    str | None,
    Option(
        metavar="M",
        help="auto, socrates, a method such as ga, or a schedule such as bo-ei:50,ga:50.",
    ),
]
Planning = Annotated[
    str | None,
    Option(metavar="EFFORT", help="How hard auto or socrates plans: off, quick or thorough."),
]
Workers = Annotated[int | None, Option(metavar="N", help="How many replications to run at once.")]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="A Dask scheduler to run the replications on. Give it again on each resume.",
    ),
]
Model = Annotated[
    str | None, Option(metavar="NAME", help="A language model, to plan with or to play the agents.")
]
BaseUrl = Annotated[
    str | None,
    Option(
        metavar="URL",
        help="The model's OpenAI-compatible endpoint. An API key that the study names for another "
        "host or port is not sent to it.",
    ),
]
MaxCalls = Annotated[
    int | None, Option(metavar="N", help="The cap on the whole run's model calls.")
]
MaxTokens = Annotated[
    int | None, Option(metavar="N", help="The cap on the whole run's model tokens.")
]
MaxCost = Annotated[
    float | None,
    Option(metavar="X", help="The cap on the cost of the model calls, if the study gives prices."),
]
AsJson = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]


def model_keys(**keys: Any) -> dict[str, Any] | None:
    """Return the `[model]` keys that options have set, or None if there are none."""
    return {key: value for key, value in keys.items() if value is not None} or None
