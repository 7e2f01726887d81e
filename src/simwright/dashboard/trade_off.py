"""Draws the objective against another output, for a run that has one objective and so no front."""

from collections import defaultdict

import numpy as np

from simwright.report.analysis import Analysis
from simwright.report.chart import BLUE, ORANGE, RED, Chart, Key
from simwright.report.scale import Scale


def trade_off(analysis: Analysis, outputs: list[str]) -> tuple[str, Chart] | None:
    """Return the first of the outputs that can be drawn against the objective, with its chart."""
    others = (name for name in outputs if name != analysis.problem.output)
    return next(((name, chart) for name in others if (chart := _chart(analysis, name))), None)


def _chart(analysis: Analysis, output: str) -> Chart | None:
    """Draw each design at its mean results, or return None if no result has both values."""
    objective = analysis.problem.output
    results: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for row in analysis.run.evaluations.values():
        if output in row.outputs and objective in row.outputs:
            results[str(row.design)].append((row.outputs[output], row.outputs[objective]))
    if not results:
        return None
    means = {key: each[0] if len(each) == 1 else np.mean(each, 0) for key, each in results.items()}
    across, up = np.array([*means.values()]).T
    pick, bounds = means.get(str(analysis.design)), analysis.bounds(output)
    x = Scale.over_most(across, [*bounds, *([] if pick is None else [pick[0]])])
    y = Scale.over_most(up, [] if pick is None else [pick[1]])
    chart = Chart(x.ticks(5), y.ticks(6), x_scale=x, y_scale=y)
    shown = (across >= x.low) & (across <= x.high) & (up >= y.low) & (up <= y.high)
    chart.dots(x.place(across[shown]), y.place(up[shown]), BLUE, 7 if len(up) < 500 else 4, 0.6)
    left_out = f" ({(~shown).sum():,} off the scale)" if not shown.all() else ""
    chart.keys.append(Key(f"A design that was run{left_out}", BLUE))
    for bound in bounds:
        chart.line(x.place(bound), [0, 1], RED, 1.5, dashed=True)
    if bounds:
        chart.keys.append(Key("The limit", RED, "dash"))
    if pick is not None:
        chart.highlight(x.place(pick[0]), y.place(pick[1]))
        chart.keys.append(Key("The pick" if analysis.answer.design else "Best so far", ORANGE))
    return chart
