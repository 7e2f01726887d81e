"""Looking at runs from Python: their tables, plots and predictions, and several side by side.

The analysis, pandas and Matplotlib are imported when first used, so loading a run is quick.
"""

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from simwright.api.paths import Location, as_path
from simwright.core.answer import Answer, Prediction
from simwright.core.errors import InputError, suggest
from simwright.core.wording import counted
from simwright.report.presenter import presenter_of
from simwright.runtime.folder import JOURNAL, REPORT, RESULT, read_journal
from simwright.runtime.snapshot import Snapshot
from simwright.runtime.written_choices import answer_as_written

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from simwright.report.analysis import Analysis, GoodRange

PlotName = Literal["progress", "effects", "importance", "front", "skeleton"]
_EFFECT_COLUMNS = ["output", "variable", "value", "mean", "low", "high", "caveat"]


class Run:
    """A run as it was when it was loaded, from `load` or `Answer.run`.

    Looking at it simulates nothing, changes nothing, and imports none of your code. Predictions,
    effects, importance and good ranges come from a model of the results of a search. Any other kind
    of study refuses them with `InputError`. With several objectives, "the objective" is the first.

    Attributes:
        folder: The run's folder, or None if it had none.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        if not isinstance(snapshot, Snapshot):
            raise InputError("Open a run with simwright.load(folder), or take it from answer.run.")
        self._snapshot, self._stored = snapshot, snapshot.run()
        self.folder: Path | None = snapshot.folder

    @cached_property
    def answer(self) -> Answer:
        """The answer so far. Its `status` is `"paused"` if the run had not finished."""
        answer = answer_as_written(self._stored.answer(self.folder), self._stored.problem.space)
        return answer.with_run(self._snapshot.public_run)

    def frame(self, table: str | None = None) -> "pd.DataFrame":
        """Return what `simwright export` writes, with a row for each replication or round.

        Args:
            table: `"alternatives"` for a selection's standings. In a world, `"transcript"` for each
                move, or `"groups"` for the estimates by group. With a text variable, `"texts"` for
                the candidates.
        """
        tables = presenter_of(self._stored).tables()
        if table is not None and (not isinstance(table, str) or table not in tables):
            raise InputError(f"This run has no table {table!r:.60}. {suggest(str(table), tables)}")
        return tables[table or next(iter(tables))]().frame()

    def predict(self, design: Mapping[str, Any], output: str | None = None) -> Prediction:
        """Return the modelled mean at a design, with its 95% interval. Nothing is simulated.

        The result is an `Estimate` with two more fields. `far` is true, with a warning, if the
        design is far from any that was run. `note` says so in words, and also says if the design
        breaks a constraint, or is likely to miss a limit or fail.

        Args:
            design: Values by variable, within their ranges. Any left out stay at the pick.
            output: The output to predict. By default it is the objective.
        """
        prediction = self._analysis.predict(design, output)
        if prediction.far:
            warnings.warn(prediction.note, stacklevel=2)
        return prediction

    def importance(self, output: str | None = None) -> dict[str, float]:
        """Return each variable's share of the effects over all allowed designs, greatest first.

        The shares are total Sobol indices, scaled to sum to one. There is a warning if no effect
        stands out from the noise, and all shares are zero if the output never varied.

        Args:
            output: The output to explain. By default it is the objective.
        """
        shares = self._analysis.importance(output)
        if caveat := self._analysis.importance_caveat(output):
            warnings.warn(caveat, stacklevel=2)
        return shares

    def effects(self, output: str | None = None) -> "pd.DataFrame":
        """Return the modelled mean as each variable moves alone, with the others at the pick.

        The columns are `output`, `variable`, `value`, `mean`, `low`, `high` and `caveat`, which
        says if a value is ruled out, or is likely to miss a limit or fail.

        Args:
            output: The output to model. By default they are the objective and each limit.
        """
        import pandas as pd

        analysis = self._analysis
        rows = [
            (name, effect.column, *level)
            for name in (analysis.modelled_goals() if output is None else [analysis.named(output)])
            for effect in analysis.effects(name)
            for level in effect.levels()
        ]
        return pd.DataFrame(rows, columns=_EFFECT_COLUMNS)

    def good_ranges(
        self, tolerance: float | Mapping[str, float] | None = None
    ) -> dict[str, "GoodRange"]:
        """Return how far each variable can move alone, and leave the result about as good.

        Each range has `low` and `high`, or `values` for a choice or a subset. Within it the
        constraints hold, and the model expects the limits to hold too.

        Args:
            tolerance: How much worse the objective may be, in its own units. By default it is half
                the width of the answer's interval, or 1% of the estimate if that is more. For
                several objectives, give a dict by name.
        """
        return self._analysis.good_ranges(tolerance)

    def plot(self, name: PlotName = "progress", output: str | None = None) -> "Figure":
        """Return a Matplotlib figure. A notebook shows it, and `savefig` writes it to a file.

        Args:
            name: `"progress"`, `"effects"`, `"importance"`, `"front"` or `"skeleton"`.
            output: For the effects or the importance, an output in place of the objective.
        """
        from simwright.report.plots import figure

        return figure(self._analysis, name, output)

    @cached_property
    def _analysis(self) -> "Analysis":
        from simwright.report.analysis import Analysis

        return Analysis(self._stored)

    def __repr__(self) -> str:
        answer, place = self.answer, f" in {self.folder}" if self.folder else ""
        return f"<Run{place}: {answer.status}, {counted(answer.evaluations, answer.unit)}>"

    def _repr_html_(self) -> str:
        from simwright.report.notebook import answer_html

        try:
            plot = self.plot("front" if self.answer.front else "progress")
        except InputError:
            plot = None
        return answer_html(self.answer, self.folder.name if self.folder else "", plot)

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot.public_run, (self._snapshot,)


def load(folder: Location) -> Run:
    """Open a run's folder, whatever state the run is in. Load it again to see newer results.

    Args:
        folder: The run's folder, or the journal, result or report in it.

    Raises:
        InputError: If the folder holds no run, or its journal is damaged or too new.
    """
    path = as_path(folder, "folder").expanduser().absolute()
    path = path.parent if path.name in (JOURNAL, RESULT, REPORT) and path.is_file() else path
    with read_journal(path) as journal:
        run: Run = Snapshot(journal.detached(), path).public_run()
    return run


class Comparison:
    """Several runs side by side, from `compare`. It prints as a table, and a notebook shows it."""

    def __init__(self, runs: Mapping[str, Run]) -> None:
        from simwright.report import comparison

        self._compared = comparison.Comparison({name: run._analysis for name, run in runs.items()})

    def frame(self) -> "pd.DataFrame":
        """Return a row for each run: its estimate, gain over the first, pick and outputs."""
        import pandas as pd

        names = pd.Index(list(self._compared.runs), name="run")
        return pd.DataFrame(self._compared.records(), index=names)

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the best design so far in each run."""
        from simwright.report.plots import chart_figure

        if (chart := self._compared.chart) is None:
            raise InputError("None of these runs has a best design so far to draw.")
        return chart_figure(chart, *self._compared.titles)

    def __repr__(self) -> str:
        rows = [["", *self._compared.runs], *([r.label, *r.cells] for r in self._compared.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _repr_html_(self) -> str:
        from simwright.report.notebook import comparison_html

        return comparison_html(self._compared, self.plot() if self._compared.chart else None)


def compare(
    runs: Iterable[Run | Answer | Location] | Mapping[str, Run | Answer | Location],
) -> Comparison:
    """Set runs side by side, with the gain of each pick over the first run's.

    Args:
        runs: A list of runs, answers or folders, or a dict of them by the names to show.

    Raises:
        InputError: If there is no run, or one cannot be loaded.
    """
    if isinstance(runs, str | PathLike | Answer) or not isinstance(runs, Iterable):
        raise InputError("runs is not a list. Give several, as in compare([run, other]).")
    if isinstance(runs, Mapping):
        named = {str(name): _as_run(run) for name, run in runs.items()}
    else:
        listed = [_as_run(run) for run in runs]
        names = [run.folder.name if run.folder else "run" for run in listed]
        named = {
            f"{name} {number}" if name == "run" or names.count(name) > 1 else name: run
            for number, (name, run) in enumerate(zip(names, listed, strict=True), 1)
        }
    if not named:
        raise InputError("runs is empty. Give several, as in compare([run, other]).")
    return Comparison(named)


def _as_run(given: object) -> Run:
    if isinstance(given, str | PathLike):
        return load(given)
    if isinstance(given, Run | Answer):
        return given.run if isinstance(given, Answer) else given
    raise InputError(f"runs holds {given!r:.60}. Give runs, answers or the folders of runs.")
