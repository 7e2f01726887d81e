"""What the answer of a study of this kind holds beside a design and its estimate."""

from pydantic import BaseModel, ConfigDict


class TreeAnswer(BaseModel):
    """The `tree` part of an answer."""

    model_config = ConfigDict(frozen=True)
