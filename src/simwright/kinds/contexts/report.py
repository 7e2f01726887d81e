"""A policy's report sections and its file.

Printing a summary needs neither SciPy nor matplotlib, so their users are imported on first use.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from simwright.core.answer import Answer, ContextsAnswer
from simwright.core.contract import Recommendation
from simwright.core.errors import SimulatorError
from simwright.core.variables import Design
from simwright.kinds.contexts.kind import POLICY_KEY, ContextsKind, training_seed
from simwright.kinds.contexts.summary import format_probability, policy_lines
from simwright.report.presenter import Page, Presenter, Section
from simwright.runtime.journal import Evaluation
from simwright.runtime.output_changes import (
    Change,
    estimate_changes,
    from_gain,
    is_of,
    output_names,
)
from simwright.runtime.run import Run
from simwright.tools.contexts.domain import Context
from simwright.tools.contexts.methods import METHODS

if TYPE_CHECKING:
    from simwright.tools.contexts.policy import LearnedPolicy

# The most contexts and designs in the report's tables. The curves include the most used designs.
MAX_CONTEXTS, MAX_DESIGNS, MOST_USED_CURVES = 100, 20, 6


@dataclass(frozen=True)
class ContextRow:
    """A row of the table of contexts. `runner_up` is the next best design, `lead` behind."""

    context: Context
    weight: float
    design: int | None
    value: float
    standard_error: float
    probability: float
    runner_up: int | None
    lead: float
    replications: int


class ContextsPresenter(Presenter):
    """Presents the policy's value, its map, and where the budget went."""

    summary = staticmethod(policy_lines)

    def page(self, answer: Answer) -> Page:
        """Return the sections on the policy, once there is one."""
        kind = ContextsKind.of(self.run.kind)
        goal = "maximise" if self.run.problem.maximize else "minimise"
        method = kind.method(self.run.spec)
        objective = self.run.labels.label(answer.objective)[:60]
        page = Page(
            answer="contexts/answer",
            heading=f"The best design in each context, to {goal} {objective}",
            glossary="A design is one of the alternatives, and a context is the circumstances in "
            "which it is used. A replication is one run of the simulator.",
            method=method,
            phases={"search": f"Learning: {method}"},
            sizes={
                "Alternatives": len(kind.alternatives),
                "Context variables": len(kind.distribution.domain.axes),
            },
        )
        if answer.contexts is None:
            return page
        sections = [
            Section("contexts/map", "The best design by context"),
            Section("contexts/budget", "Where the budget went"),
        ]
        values = self._values(kind, answer.contexts, answer.design or {})
        changes = _policy_changes(self.run, answer, answer.contexts)
        return replace(page, sections=sections, values=values, changes=changes)

    def write_files(self, folder: Path) -> None:
        """Write `policy.json`."""
        from simwright.kinds.contexts.policy_file import POLICY_FILE, write_run_policy

        if record := self.run.records(ContextsKind.name).get(POLICY_KEY):
            write_run_policy(record["value"], folder / POLICY_FILE)

    def recommend(self) -> Recommendation | None:
        """Return the alternative that is best so far over all contexts, if any has worked."""
        run, kind, spec = self.run, ContextsKind.of(self.run.kind), self.run.spec
        name = kind.method(spec)
        settings = kind.settings(spec, name)
        learner = METHODS[name].build(kind.task(spec), settings, training_seed(spec))
        results = [row.result for row in run.evaluations.values() if row.status != "pending"]
        learner.tell([run.problem.with_failure_value(result) for result in results])
        try:
            return Recommendation(dict(learner.recommend().design))
        except SimulatorError:
            return None

    def _values(self, kind: ContextsKind, answer: ContextsAnswer, single: Design) -> dict[str, Any]:
        from simwright.kinds.contexts.maps import CONFIDENT_PCS, PolicyMaps
        from simwright.tools.contexts.policy import LearnedPolicy

        policy = LearnedPolicy.model_validate(self.run.records(kind.name)[POLICY_KEY]["value"])
        shares = {kind.space.index(share.design) or 0: share.share for share in answer.shares}
        spent = np.sum(policy.counts, axis=0)
        by_use = sorted(range(len(spent)), key=lambda i: (-shares.get(i, 0), -spent[i]))
        listed, only_choices = kind.distribution.rows, policy.domain.nominal.all()
        rows, maps = [], PolicyMaps(policy, by_use)
        if policy.discrete and (listed or only_choices):
            rows = _context_rows(policy, policy.sites, policy.weights)
        elif listed:
            rows = _context_rows(policy, listed, kind.distribution.weights.tolist())
        values: dict[str, Any] = {
            "format_probability": format_probability,
            "designs": [_cell_texts(design) for design in policy.alternatives],
            "colour": maps.colour,
            "shares": shares,
            "confident_pcs": CONFIDENT_PCS,
            "single": kind.space.index(single),
            "spent": spent.tolist(),
            "most_used": sorted(by_use[:MAX_DESIGNS]),
            "rows": rows,
            "context_count": len(listed) or len(policy.sites),
            "maps": [],
        }
        if rows and (policy.discrete or only_choices):
            return values
        grid, curves = maps.grid(), None
        mapped = {design for row in grid for region_map in row for design in region_map.designs}
        if len(maps.axes) == 1 and not maps.axes[0].cells:
            mapped |= {*by_use[:MOST_USED_CURVES]}
            curves = maps.curves(sorted(mapped))
        return values | {
            "maps": grid,
            "mapped": sorted(mapped),
            "axes": maps.axes,
            "curves": curves,
            "spent_chart": maps.spending(),
        }


def _policy_changes(run: Run, answer: Answer, policy: ContextsAnswer) -> dict[str, Change]:
    """Return each output under the policy, beside the baseline's or the best single design's."""
    problem, rival = run.problem, answer.design
    today, gain = answer.estimate, policy.gain
    if policy.gain_over_baseline:
        rival, today, gain = run.spec.baseline, answer.baseline, policy.gain_over_baseline
    # A confirming context has one seed, and its first replication is of the policy's choice.
    by_seed = defaultdict[int, list[Evaluation]](list)
    for row in run.evaluations.values():
        if row.phase == "confirm":
            by_seed[row.seed].append(row)
    contexts = [
        rows for rows in by_seed.values() if rows[0].status == "ok" or problem.failure_outputs
    ]
    contexts = contexts[-policy.value.replications :]
    pairs = [
        (rows[0].result, row.result)
        for rows in contexts
        for row in rows
        if gain and rival and is_of(row, rival)
    ]
    own = [rows[0].result for rows in contexts]
    names = output_names(problem, (result.values for result in own))
    changes = estimate_changes(problem, names, own, [other for _, other in pairs], pairs)
    return changes | {problem.objective: from_gain(policy.value, today, gain, answer.direction)}


def _context_rows(
    policy: "LearnedPolicy", contexts: list[Context], weights: list[float]
) -> list[ContextRow]:
    """Return the rows of the likeliest contexts, in the study's order."""
    shown = sorted(sorted(range(len(contexts)), key=lambda i: -weights[i])[:MAX_CONTEXTS])
    prediction = policy.predict(policy.domain.encode([contexts[i] for i in shown]))
    spent = dict(zip(map(policy.domain.key, policy.sites), map(sum, policy.counts), strict=True))
    losses, errors, pcs = prediction.losses, prediction.standard_errors, prediction.pcs()
    rows = []
    for row, index in enumerate(shown):
        best, second = np.argsort(losses[row], kind="stable")[:2].tolist()
        rows.append(
            ContextRow(
                context=contexts[index],
                weight=weights[index],
                design=best if prediction.usable[row].any() else None,
                value=policy.sign * float(losses[row, best]),
                standard_error=float(errors[row, best]),
                probability=float(pcs[row]),
                runner_up=second if prediction.usable[row, second] else None,
                lead=float(losses[row, second] - losses[row, best]),
                replications=spent.get(policy.domain.key(contexts[index]), 0),
            )
        )
    return rows


def _cell_texts(design: Design) -> Design:
    """Turn nested cells into text, since the shared templates take a dict to be shares."""
    return {name: str(v) if isinstance(v, dict | list) else v for name, v in design.items()}
