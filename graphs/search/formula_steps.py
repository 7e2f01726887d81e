"""The steps that gather formulas: the study's own, and those of the formula writer.

The writer is the user's replacement for that role, or else the study's recorded replies, or else
its model. It is asked at most three times in a revision of a run: for a proposal, for a correction
if that has no usable formula for the objective, and for a revision if the fit is poor. Each
proposal is journalled with the position that it was made at, so a resume builds the same formulas.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from simwright.agents.roles import formulas as writers
from simwright.agents.roles.contracts import FORMULA_WRITER
from simwright.agents.roles.fallback import WithFallback
from simwright.agents.roles.formulas import FormulaView, Misfit
from simwright.core.contract import Json, Role
from simwright.core.errors import suggest
from simwright.core.formulas.building import build_mechanisms, usable_part
from simwright.core.formulas.mechanisms import Mechanisms
from simwright.core.formulas.proposal import Proposal
from simwright.core.formulas.records import (
    MECHANISMS,
    MECHANISMS_FIT,
    PROPOSED,
    FittedParameter,
    MechanismsFit,
    MechanismsRecord,
    Proposed,
    Source,
)
from simwright.core.steering import RULES, Formulas, ReplicaScore
from simwright.core.variables import Design
from simwright.core.wording import USER_PREFIX, counted
from simwright.graphs.run import ActiveRun
from simwright.kinds.search.kind import model_writes_formulas

if TYPE_CHECKING:
    from simwright.tools.mechanisms.replicas import FittedFormulas

STATED, APPROXIMATION = "the study's formulas", "the study's approximation"
# Formulas that cut the Gaussian process's left-out error to this share are not worth a revision.
WELL_FITTED = 0.7
# The report plots no more results than this.
MAX_PAIRS = 200
# The relative error of a formula that is not finite, since JSON has no infinity.
MAX_ERROR = 1e6

Step = Literal["first", "repair", "revision"]


class _Writer(NamedTuple):
    source: Source
    author: str
    write: Role[FormulaView, Proposal]


def needs_a_result(run: ActiveRun, position: int) -> bool:
    """Return whether formulas are coming, and no result yet shows the outputs' names and sizes."""
    return bool(run.spec.mechanisms or _writer(run)) and not run.known_results(position)


def first_formulas(run: ActiveRun, position: int) -> tuple[dict[str, Formulas], list[Design]]:
    """Return each usable set of formulas by its label, and the designs to start from."""
    found: dict[str, Mechanisms] = {}
    if run.spec.mechanisms:
        found[STATED] = _built(run, STATED, "study", run.spec.mechanisms, position)
    if first := _proposed(run, "first", position):
        found[first.label] = mechanisms = _built_from(run, first)
        if mechanisms.dropped and run.problem.objective not in mechanisms.nodes:
            misfit = writers.misfit_of(first.proposal, mechanisms)
            if repair := _proposed(run, "repair", position, misfit):
                found[repair.label] = _built_from(run, repair)
    if (revision := _stored(run, "revision")) and revision.segment < run.segment.index:
        found[revision.label] = _built_from(run, revision)
    usable: dict[str, Formulas] = {label: m for label, m in found.items() if m.nodes}
    if run.setup.approximation:
        usable[APPROXIMATION] = run.setup.approximation
        record = MechanismsRecord(label=APPROXIMATION, source="approximation")
        run.once(MECHANISMS, APPROXIMATION, MechanismsRecord, lambda: record)
    return usable, [design for mechanisms in found.values() for design in mechanisms.starts]


def revised_formulas(
    run: ActiveRun, position: int, formulas: Mapping[str, Formulas], scores: Sequence[ReplicaScore]
) -> dict[str, Formulas]:
    """Show the writer how its formulas fit, unless they fit well. Return any new ones by label."""
    written = (_stored(run, "repair"), _stored(run, "first"))
    latest = next(
        (proposed for proposed in written if proposed and proposed.label in formulas), None
    )
    if latest is None:
        return {}
    if (revision := _stored(run, "revision")) is None:
        mechanisms = formulas[latest.label]
        own = [score for score in scores if score.author == latest.label]
        if own and all(score.steers and score.relative_error <= WELL_FITTED for score in own):
            return {}
        if not isinstance(mechanisms, Mechanisms) or not _may_revise(run):
            return {}
        if (fitted := _fitted(run, position, latest.label, mechanisms, scores)) is None:
            return {}
        account = _account(mechanisms, fitted)
        misfit = writers.misfit_of(latest.proposal, mechanisms, account)
        revision = _proposed(run, "revision", position, misfit, fitted)
    if revision is None or revision.label in formulas:
        return {}
    revised = _built_from(run, revision)
    return {revision.label: revised} if revised.nodes else {}


def described_mechanisms(run: ActiveRun, position: int) -> list[Json]:
    """Return each set of formulas that the run can gather, fitted to the results so far."""
    formulas, _ = first_formulas(run, position)
    record_fits(run, position, formulas, ())
    fits = run.record.records(MECHANISMS_FIT)
    return [
        stored["value"] | {"fit": fits.get(label, {}).get("value")}
        for label, stored in run.record.records(MECHANISMS).items()
    ]


def record_fits(
    run: ActiveRun, position: int, formulas: Mapping[str, Formulas], scores: Sequence[ReplicaScore]
) -> None:
    """Fit each set of formulas to all the results before `position`, and journal that."""
    for label, candidate in formulas.items():

        def fit(label: str = label, candidate: Formulas = candidate) -> MechanismsFit | None:
            fitted = _fitted(run, position, label, candidate, scores)
            return _account(candidate, fitted) if fitted else None

        run.once(MECHANISMS_FIT, label, MechanismsFit | None, fit)  # type: ignore[arg-type]


def _writer(run: ActiveRun) -> _Writer | None:
    if own := run.roles.form(FORMULA_WRITER, run.journal):
        return _Writer("role", run.roles.labels[FORMULA_WRITER.name].removeprefix(USER_PREFIX), own)
    if recording := run.spec.recorded_replies:
        return _Writer("recording", recording.model, writers.RecordedWriter(recording))
    if not model_writes_formulas(run.spec) or (client := run.client) is None:
        return None
    # The rules' shapes are always tried, so a model that gives no usable reply just adds nothing.
    write: Role[FormulaView, Proposal] = WithFallback(
        writers.FORMULA_WRITER_ROLE,
        writers.write_formulas_by_model,
        lambda view, context: Proposal(),
        client,
        run.journal,
    )
    return _Writer("model", client.name, write)


def _may_revise(run: ActiveRun) -> bool:
    recording = run.spec.recorded_replies
    return FORMULA_WRITER.name in run.roles or not recording or recording.revision is not None


def _stored(run: ActiveRun, step: Step) -> Proposed | None:
    records = (record["value"] for record in run.record.records_of_revision(PROPOSED))
    return next((Proposed.model_validate(r) for r in records if r["step"] == step), None)


def _proposed(
    run: ActiveRun,
    step: Step,
    position: int,
    misfit: Misfit | None = None,
    fitted: "FittedFormulas | None" = None,
) -> Proposed | None:
    """Return the writer's proposal for this step, and ask for it if the journal has none."""
    if (stored := _stored(run, step)) or (writer := _writer(run)) is None:
        return stored

    def ask() -> Proposed:
        run.progress.phase("Revising the formulas" if misfit else "Writing formulas")
        results = [result for result in run.known_results(position) if result.ok]
        results = results[-len(fitted.points) :] if fitted else results
        points, outputs = run.problem.table(results)
        view = writers.formula_view(
            replace(run.problem, causes=_causes_to_show(run, outputs)),
            points,
            outputs,
            misfit,
            fitted.left_out if fitted else None,
            [result.request.stream for result in results],
        )
        return Proposed(
            step=step,
            source=writer.source,
            author=writer.author,
            segment=run.segment.index,
            position=position,
            proposal=writer.write(view, run.context("formulas", step)),
        )

    return run.once(PROPOSED, step, Proposed, ask)


def _causes_to_show(run: ActiveRun, outputs: Collection[str]) -> Mapping[str, Sequence[str]]:
    """Return the skeleton. Of one by rules, keep only what it says about the recorded outputs.

    The rules' hidden nodes are placeholders, which would tell a writer nothing.
    """
    causes = run.informed.causes or {}
    found = (s for record in run.record.records("skeletons").values() for s in record["value"])
    if not any(s["source"] == RULES and s["causes"] == causes for s in found):
        return causes
    known = {*run.problem.space.variables, *outputs}
    kept = {e: c for e, c in causes.items() if e in known and known.issuperset(c)}
    return kept if kept.keys() - {run.problem.objective} else {}


def _built_from(run: ActiveRun, proposed: Proposed) -> Mechanisms:
    if proposed.source == "recording":
        run.note(
            "recorded replies",
            f"The formulas come from recorded replies of the language model {proposed.author}. No "
            "model was called for them, and the replies were written for an earlier run.",
        )
    if proposed.source == "model" and proposed.step == "first" and proposed.proposal == Proposal():
        run.note(
            "no formulas",
            f"{proposed.author} gave no usable formulas, so only the rules' shapes are tried.",
        )
    return _built(run, proposed.label, proposed.source, proposed.proposal, proposed.position)


def _built(
    run: ActiveRun, label: str, source: Source, proposal: Proposal, position: int
) -> Mechanisms:
    """Check a proposal against the results before `position`, and journal what is left of it."""
    points, outputs = run.problem.table(run.known_results(position))
    mechanisms = build_mechanisms(proposal, run.problem, outputs if len(points) else None)
    if proposal == Proposal():
        return mechanisms
    record = MechanismsRecord(
        label=label,
        source=source,
        proposal=usable_part(proposal, mechanisms),
        saw_results=source != "study" and len(points) > 1,
        dropped=mechanisms.dropped,
    )
    run.once(MECHANISMS, label, MechanismsRecord, lambda: record)
    if source == "study" and len(points):
        _note_unused(run, proposal, record, outputs)
    if dropped := mechanisms.dropped:
        run.note(
            f"dropped from {label}",
            f"{counted(len(dropped), 'part')} of {label} could not be used, and the run goes on "
            f"without. The first is {dropped[0].place}: {dropped[0].reason}",
        )
    return mechanisms


def _note_unused(
    run: ActiveRun, stated: Proposal, record: MechanismsRecord, outputs: Collection[str]
) -> None:
    """Name the study's formulas and shapes that lead to no output, as a misspelt one does."""
    kept = {*record.proposal.formulas, *record.proposal.shapes}
    faulty = {part.place for part in record.dropped}
    unused = {
        f"mechanisms.{table}.{key}": key
        for table, keys in (("formulas", stated.formulas), ("shapes", stated.shapes))
        for key in keys
        if key not in kept and f"{table}.{key}" not in faulty
    }
    if unused:
        run.note(
            "unused formulas",
            f"The search does not use {', '.join(unused):.300}. A formula or a shape must be named "
            "after an output of the simulator, or be used by one that is. "
            f"{suggest(next(iter(unused.values())), outputs)}",
        )


def _fitted(
    run: ActiveRun, position: int, label: str, formulas: Formulas, scores: Sequence[ReplicaScore]
) -> "FittedFormulas | None":
    from simwright.tools.mechanisms.replicas import fit_formulas

    start = next((score.coordinates for score in scores if score.author == label), [])
    results = run.known_results(position)
    if not any(result.ok for result in results):
        return None
    return fit_formulas(run.problem, formulas, results, start)


def _account(formulas: Formulas, fitted: "FittedFormulas") -> MechanismsFit:
    """Return a fit as plain, finite numbers."""
    parameters = []
    if isinstance(formulas, Mechanisms):
        values = np.nan_to_num(formulas.parameter_values(fitted.coordinates))
        parameters = [
            FittedParameter(name=p.name, value=value, low=p.prior.low, high=p.prior.high)
            for p, value in zip(formulas.parameters, values, strict=True)
        ]
    errors = {name: fitted.relative_error(name) for name in fitted.observed}
    first = next(iter(fitted.observed))
    pairs = np.column_stack([fitted.observed[first], fitted.left_out[first]])
    return MechanismsFit(
        rows=len(fitted.points),
        parameters=parameters,
        errors={name: float(np.fmin(error, MAX_ERROR)) for name, error in errors.items()},
        corrections=fitted.corrections,
        pairs=pairs[np.isfinite(pairs).all(axis=1)][-MAX_PAIRS:].tolist(),
    )
