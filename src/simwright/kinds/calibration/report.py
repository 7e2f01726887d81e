"""Presents a calibration: the parameters, the fit to the field data, and the next field trials."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from simwright.core.answer import Answer, CalibrationAnswer, FieldTrial, FittedParameter, Interval
from simwright.core.arrays import Floats
from simwright.core.labels import with_unit
from simwright.core.variables import Real
from simwright.core.wording import counted
from simwright.kinds.calibration.kind import (
    FIT_RECORD,
    PREDICTIVE_RECORD,
    CalibrationKind,
    wave_settings,
)
from simwright.report import summary
from simwright.report.chart import BLUE, GREY, RED, SKY, Chart, Key
from simwright.report.presenter import Page, Presenter, Section
from simwright.report.scale import LOG_RATIO, Scale
from simwright.tools.calibration.task import METHOD

# A trial tells little if the models' disagreement is below this fraction of a row's noise.
_MIN_USEFUL_DISAGREEMENT = 0.3
# These keep the page small: the most scatter plots of two parameters, and the most dots in each.
_MAX_PAIRS, _MAX_DOTS = 6, 400
_POSTERIOR_LEGEND = [
    Key("Prior", GREY, "dashes"),
    Key("Posterior", BLUE, "line"),
    Key("95% interval", BLUE, "box error-band"),
]
_AGREEMENT_LEGEND = [
    Key("A field row", BLUE),
    Key("A row outside its interval", RED),
    Key("95% prediction interval", SKY, "bar"),
    Key("Perfect agreement", GREY, "dashes"),
]


class CalibrationPresenter(Presenter):
    """Presents a calibration."""

    @staticmethod
    def summary(answer: Answer) -> list[str]:
        """Return the lines on the parameters, the design and the next field trials."""
        fitted = answer.calibration
        assert fitted, "a finished calibration has this part"
        labels = answer.summary_facts.labels
        parameters = {
            summary.named(labels, name): _interval_text(each, labels.unit(name))
            for name, each in fitted.parameters.items()
        }
        lines = ["Parameters:", *summary.listed(parameters), _noise_line(fitted)]
        if estimate := answer.estimate:
            basis = f"{estimate.replications:,} fresh replications under posterior draws"
            lines += [
                *summary.design_lines(answer),
                summary.estimate_line(answer, estimate, basis),
                summary.failure_line(answer),
                _margins_line(answer),
                *summary.verdict_lines(answer),
                _feasibility_line(answer),
                summary.gain_line(answer),
                *summary.output_lines(answer),
            ]
        if trials := fitted.next_trials:
            lines.append("Next field trials:" if len(trials) > 1 else "Next field trial:")
            lines += [f"  {_trial_design_text(trial, answer)}" for trial in trials]
            lines.append(_trial_line(trials[0]))
        return lines

    def page(self, answer: Answer) -> Page:
        """Return the sections on the posterior, the agreement with the field, and the trials."""
        run, kind, fitted = self.run, CalibrationKind.of(self.run.kind), answer.calibration
        task = kind.task(run.spec)
        priors = {n: v for n, v in task.parameters.variables.items() if isinstance(v, Real)}
        heading = f"Calibrating {counted(len(priors), 'parameter')}"
        if answer.objective and task.designs:
            verb = "maximising" if task.problem.maximize else "minimising"
            heading += f", and {verb} {run.labels.label(answer.objective)[:60]}"
        values: dict[str, Any] = {
            "fitted": fitted,
            "priors": priors,
            "field": kind,
            "wave_settings": wave_settings(run.spec),
            "interval_text": _interval_text,
            "interval_numbers": _interval_numbers,
            "warning_labels": _warning_labels,
            "margins_line": _margins_line,
            "calibration_feasibility_line": _feasibility_line,
            "trial_line": _trial_line,
        }
        if fitted:
            points = np.array([*run.records(FIT_RECORD).values()][-1]["value"]["draws"])
            draws = dict(zip(priors, task.parameters.to_values(points).T, strict=True))
            rows = run.records(PREDICTIVE_RECORD)[""]
            values |= {
                "posteriors": {
                    name: _posterior_chart(fitted.parameters[name], prior, draws[name])
                    for name, prior in priors.items()
                },
                "pairs": _pair_charts(fitted, priors, draws),
                "agreements": {name: _agreement(np.array(rows[name])) for name in fitted.outputs},
                "posterior_legend": _POSTERIOR_LEGEND,
                "agreement_legend": _AGREEMENT_LEGEND,
            }
        sections = [
            Section("calibration/parameters", "The parameters", fitted),
            Section("calibration/agreement", "The simulator against the field", fitted),
            Section("calibration/trials", "The next field trial", fitted and fitted.next_trials),
        ]
        return Page(
            sections,
            values,
            answer="calibration/answer",
            estimate_basis="calibration/confirmed",
            heading=heading,
            method=METHOD,
            phases={"search": "Training the emulator"},
            sizes={"Variables": len(run.spec.variables), "Parameters": len(priors)},
        )


# Sentences, for both the summary and the page.


def _interval_text(interval: Interval, unit: str = "") -> str:
    """Format an interval, as in `1.42 (95% interval 1.31 to 1.55)`."""
    estimate, low, high = _interval_numbers(interval)
    estimate = with_unit(estimate, unit)
    return (
        f"{estimate} (95% interval {summary.span([low, high], unit)})" if low != high else estimate
    )


def _interval_numbers(interval: Interval) -> list[str]:
    """Format the estimate and both ends, with the digits that the nearer end needs."""
    width = 2 * min(interval.estimate - interval.low, interval.high - interval.estimate)
    return [summary.number(v, width) for v in (interval.estimate, interval.low, interval.high)]


def _warning_labels(parameter: FittedParameter) -> list[str]:
    labels = [] if parameter.identified else ["not identified"]
    if parameter.presses_on:
        labels.append(f"presses on its {parameter.presses_on} bound")
    return labels + [f"trades off with {name}" for name in parameter.trades_off_with]


def _noise_line(fitted: CalibrationAnswer) -> str:
    """State the fitted measurement noise, since an implausible amount is a sign of misfit."""
    sizes = (
        f"{name} {summary.number(output.field_noise, output.field_noise)}"
        for name, output in fitted.outputs.items()
    )
    return f"Measurement noise in the field, as a standard deviation: {', '.join(sizes)}."


def _margins_line(answer: Answer) -> str:
    """Split the estimate's interval into simulation noise and parameter uncertainty."""
    if not answer.calibration or not (margins := answer.calibration.margins):
        return ""
    larger = max(margins.noise, margins.doubt)
    noise, parameters = (summary.number(part, larger) for part in (margins.noise, margins.doubt))
    return (
        f"Simulation noise alone gives ±{noise}, which a higher `confirm` shrinks. Uncertainty "
        f"about the parameters alone gives ±{parameters}, which more field data shrinks."
    )


def _feasibility_line(answer: Answer) -> str:
    if answer.feasible is None and answer.constraints:
        return (
            "A limit is undecided. More field data may settle it. To reduce the simulator's noise "
            f"in its interval, {summary.confirm_advice(answer)}."
        )
    return summary.feasibility_line(answer)


def _trial_line(trial: FieldTrial) -> str:
    """Say whether the first trial is worth making."""
    times = summary.number(trial.disagreement, trial.disagreement)
    line = f"The calibrated models disagree most there, by {times} times the noise of a field row."
    if trial.disagreement < _MIN_USEFUL_DISAGREEMENT:
        return f"{line} So no single trial would change much."
    return f"{line} Make the trial, add its row to the field data, and run again."


def _trial_design_text(trial: FieldTrial, answer: Answer) -> str:
    texts = []
    for name, value in trial.design.items():
        text = summary.setting(value, answer.fine_ranges.get(name))
        texts.append(f"{name} = ({text})" if isinstance(value, dict) else f"{name} = {text}")
    return ", ".join(texts)


# Charts.


def _posterior_chart(parameter: FittedParameter, prior: Real, draws: Floats) -> Chart:
    """Draw a kernel density estimate over the prior's range, reflected at its bounds."""
    scale = Scale(prior.low, prior.high, prior.log)
    places, ends = scale.place(draws), scale.place([parameter.low, parameter.high])
    quantiles = np.quantile(places, np.linspace(0, 1, 40))
    at = np.unique([*np.linspace(scale.start, scale.end, 160), *quantiles, *ends])
    bandwidth = max(0.2 * float(places.std()), 0.002)
    reflected = np.concatenate([places, 2 * scale.start - places, 2 * scale.end - places])
    density = np.exp(-np.square((at[:, None] - reflected) / bandwidth) / 2).sum(axis=1)
    density /= len(places) * bandwidth * np.sqrt(2 * np.pi)
    uniform = 1 / (scale.end - scale.start)
    top, inside = 1.08 * max(density.max(), 1.5 * uniform), (at >= ends[0]) & (at <= ends[1])
    chart = Chart(scale.ticks(5), [])
    chart.band(at[inside], 0, density[inside] / top, BLUE, 0.16)
    outline = [scale.start, scale.start, scale.end, scale.end]
    chart.line(outline, np.array([0, uniform, uniform, 0]) / top, GREY, 1.5, dashed=True)
    chart.line(at, density / top, BLUE)
    return chart


def _pair_charts(
    fitted: CalibrationAnswer, priors: dict[str, Real], draws: dict[str, Floats]
) -> list[tuple[str, str, Chart]]:
    """Return a scatter plot of the draws, for each pair of parameters that trade off."""
    pairs = [
        (a, b) for a, b in combinations(priors, 2) if b in fitted.parameters[a].trades_off_with
    ]
    charts = []
    for first, second in pairs[:_MAX_PAIRS]:
        x, y = (Scale.over(draws[name], log=priors[name].log) for name in (first, second))
        chart = Chart(x.ticks(5), y.ticks(5))
        across, up = x.place(draws[first][:_MAX_DOTS]), y.place(draws[second][:_MAX_DOTS])
        chart.dots(across, up, BLUE, 4, 0.5)
        charts.append((first, second, chart))
    return charts


@dataclass(frozen=True)
class FieldAgreement:
    """An output's chart of measured against expected values, and its rows `inside` bounds."""

    chart: Chart
    inside: int


def _agreement(rows: Floats) -> FieldAgreement:
    measured, expected, low, high = rows.T
    scale = Scale.log_if_wide(rows, LOG_RATIO)
    chart, inside = Chart(scale.ticks(5), scale.ticks(5)), (measured >= low) & (measured <= high)
    at = scale.place(expected)
    chart.strokes(at, scale.place(low), at, scale.place(high), SKY, 5, 0.45)
    chart.line([0, 1], [0, 1], GREY, 1.5, dashed=True)
    chart.dots(at[inside], scale.place(measured[inside]), BLUE, 7)
    chart.dots(at[~inside], scale.place(measured[~inside]), RED, 7)
    return FieldAgreement(chart, int(inside.sum()))
