"""An optimiser that asks for a fixed list, as the opening and the confirmation need."""

from collections.abc import Sequence

from simwright.core.contract import Recommendation, Request, Result


class Listed:
    """Hands out its requests in order, and learns nothing."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self._requests, self._given = requests, 0

    def ask(self, limit: int) -> Sequence[Request]:
        """The next `limit` requests."""
        asked = self._requests[self._given : self._given + limit]
        self._given += len(asked)
        return asked

    def tell(self, results: Sequence[Result]) -> None:
        """The caller reads the results from the driver."""

    def recommend(self) -> Recommendation:
        """The first design on the list."""
        return Recommendation(self._requests[0].design)
