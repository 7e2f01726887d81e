"""The report's section on the mechanisms: who proposed each formula, and how well it fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simwright.core.formulas.proposal import read_prior
from simwright.core.formulas.records import (
    MECHANISMS,
    MECHANISMS_FIT,
    MechanismsFit,
    MechanismsRecord,
)
from simwright.report.chart import BLUE, GREY, Chart, Key
from simwright.report.scale import Scale
from simwright.runtime.run import Run


@dataclass(frozen=True)
class FormulaRow:
    """One quantity as it was written. It has no `formula` if it was built from its `shapes`."""

    key: str
    formula: str
    shapes: dict[str, str]


@dataclass(frozen=True)
class AuthorSection:
    """One author's formulas. `fit` is None until the search has ended.

    `known` has the parameters that were given one value, and so were not fitted.
    """

    record: MechanismsRecord
    rows: list[FormulaRow]
    fit: MechanismsFit | None
    chart: Chart | None
    log: bool
    known: dict[str, float]


def mechanisms_section(run: Run) -> list[AuthorSection]:
    """Return each author's formulas in the latest search."""
    fits, authors = run.records(MECHANISMS_FIT), []
    for label, stored in run.records(MECHANISMS).items():
        record = MechanismsRecord.model_validate(stored["value"])
        formulas, shapes = record.proposal.formulas, record.proposal.shapes
        rows = [
            FormulaRow(key, str(formulas.get(key, "")), shapes.get(key, {}))
            for key in {**formulas, **shapes}
        ]
        fitted = fits.get(label, {}).get("value")
        fit = MechanismsFit.model_validate(fitted) if fitted else None
        chart, log = prediction_chart(fit.pairs if fit else [])
        priors = {key: read_prior(prior) for key, prior in record.proposal.parameters.items()}
        known = {key: prior.low for key, prior in priors.items() if prior.is_known}
        authors.append(AuthorSection(record, rows, fit, chart, log, known))
    return authors


def prediction_chart(pairs: Sequence[tuple[float, float]]) -> tuple[Chart | None, bool]:
    """Return a chart of predicted against observed values, and whether it has log scales."""
    if not pairs:
        return None, False
    observed, predicted = values = np.array(pairs).T
    scale = Scale.log_if_wide(values)
    chart = Chart(scale.ticks(4), scale.ticks(4), [Key("Perfect prediction", GREY, "dashes")])
    chart.line([0, 1], [0, 1], GREY, 1.25, dashed=True)
    chart.dots(scale.place(observed), scale.place(predicted), BLUE, 8, 0.8)
    return chart, scale.log
