"""Builds the `Problem` that a study states, and checks its constraints, names and baseline."""

import math
import re
from collections.abc import Collection, Mapping, Sequence

from simwright.core.conditions import (
    NonlinearConstraint,
    Predicate,
    owners_of,
    quantity_names,
    read_condition,
)
from simwright.core.constraints import (
    Constraint,
    check_reference,
    check_spelling,
    misspelt_column,
    parse_constraint,
    parse_risk_limit,
    quote_names,
    unknown_name_error,
)
from simwright.core.contract import Json
from simwright.core.errors import InputError, closest, error_prefix, suggest
from simwright.core.labels import merged_labels, stated_labels
from simwright.core.measures import mentions_measure, output_of
from simwright.core.problem import Builtin, Objective, Problem
from simwright.core.rounds import CAST
from simwright.core.skeleton import check_causes
from simwright.core.space import Space, table_columns
from simwright.core.variables import (
    Choice,
    Design,
    Permutation,
    Shares,
    Subset,
    Variable,
    special_feature,
)
from simwright.core.world import World
from simwright.runtime.journal import Journal
from simwright.runtime.spec import (
    MAX_CONSTRAINT_CHARS,
    MAX_COORDINATES,
    MAX_OBJECTIVES,
    StudySpec,
    output_descriptions,
    read_variable,
)

# Prefixes that people put before a variable's name, out of habit from their code or another tool.
_DESIGN_PREFIX = re.compile(r"^(?:design|params|parameters|variables|vars|config)[._]")
# How similar an unknown name must be to a known one to be refused as a typo. The bar is lowest if
# all outputs are known, and lower beside other variables, where a variable is more likely meant.
_TYPO_CUTOFF, _TYPO_CUTOFF_BESIDE_VARIABLES, _TYPO_CUTOFF_ALL_KNOWN = 0.88, 0.8, 0.6
_TRUTH_VALUES = frozenset(["true", "false", "True", "False"])
# What only a constraint that is not linear would hold.
_BEYOND_LINEAR = re.compile(r"""(?i)\b(?:and|or|not|if|in)\b|!=|\*\*|[\^'"&|\[]|\w\(""")


def build_problem(spec: StudySpec) -> Problem:
    """Return the study's problem. A constraint that names a non-variable bounds an output."""
    first, *other_objectives = read_objectives(spec)
    variables = {name: read_variable(name, table) for name, table in spec.variables.items()}
    columns = _checked_columns(variables)
    for objective in (output_of(name, spec.outputs) for name, _ in spec.objectives):
        if objective in columns or objective in variables:
            raise InputError(
                f"the objective {objective!r} is a variable. Have the simulator return it under "
                "another name, and use that."
            )
    on_variables, on_outputs, others = split_constraints(
        spec.constraints, columns, _without_linear_terms(variables), spec.outputs
    )
    labels = [t for t in others if Predicate.is_label(t) and not isinstance(t, Predicate)]
    nonlinear = read_nonlinear(others, variables)
    space = Space(
        variables, on_variables, nonlinear, missing_predicates=labels, example=spec.baseline
    )
    for constraint in on_outputs:
        _check_outcome_constraint(constraint, space)
    check_consistent(on_outputs)
    return Problem(
        space,
        first.name,
        maximize=first.maximize,
        other_objectives=other_objectives,
        limits=on_outputs,
        description=spec.description,
        outputs=spec.outputs,
        causes=spec.causes,
        deterministic=spec.simulator.deterministic,
        failure_value=spec.failure_value,
    )


def read_objectives(spec: StudySpec) -> list[Objective]:
    """Return what the study minimises and maximises: at least one objective, and none twice."""
    names = [objective.name for objective in spec.objectives]
    if not names:
        raise InputError('give one of minimize and maximize, as in minimize = "cost".')
    if len(names) > MAX_OBJECTIVES:
        raise InputError(
            f"minimize and maximize name {len(names):,} objectives, and the limit is "
            f'{MAX_OBJECTIVES}. Bound the others in constraints, as in "{names[-1][:60]} <= 10".'
        )
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"minimize and maximize name {repeated[0]!r} twice. Name it once.")
    return spec.objectives


def with_builtin_defaults(builtin: Builtin | World, spec: StudySpec) -> StudySpec:
    """Return the study with the objective, constraints and outputs of a problem or a world."""
    if not isinstance(builtin.maximize, bool):
        raise InputError(f"the problem's maximize is {builtin.maximize!r:.60}. Give True or False.")
    outputs = [builtin.objective, *builtin.outputs]
    for name in (output_of(objective, outputs) for objective, _ in spec.objectives):
        # A world may give more outputs than it describes.
        if name not in outputs and not isinstance(builtin, World):
            raise InputError(f"the problem has no output {name!r}. {suggest(name, outputs)}")
    direction = "maximize" if builtin.maximize else "minimize"
    goal = {} if spec.objectives else {direction: builtin.objective}
    descriptions = output_descriptions(builtin.outputs)
    labels = stated_labels({"variables": builtin.variables, "outputs": builtin.outputs})
    return spec.model_copy(
        update={
            "description": spec.description or builtin.description,
            "constraints": [*builtin.constraints, *spec.constraints],
            "outputs": {builtin.objective: "", **descriptions}
            | {name: text or descriptions.get(name, "") for name, text in spec.outputs.items()},
            "labels": merged_labels(labels, spec.labels),
            **goal,
        }
    )


def with_names_quoted(
    spec: StudySpec, columns: Collection[str] | None = None, *, also: Collection[str] = ()
) -> StudySpec:
    """Return the study with backticks around each name in its constraints that needs them.

    A new study passes through this once, before it is stored. `columns` are the names in a design,
    by default those of the variables and of `also`, such as a calibration's parameters.
    """
    if not spec.constraints:
        return spec
    _check_lengths(spec.constraints)
    if columns is None:
        variables = {name: read_variable(name, table) for name, table in spec.variables.items()}
        columns = [*variables, *owners_of(variables), *also]
    outputs = [*spec.outputs, *(spec.causes or ()), *(name for name, _ in spec.objectives)]
    outputs = [output_of(name, spec.outputs) for name in outputs]
    names = {*columns, *filter(None, outputs)}
    texts = []
    for text in spec.constraints:
        if Predicate.is_label(text) and not isinstance(text, Predicate):
            raise InputError(f"constraints: {text!r} is only a label. Give the function itself.")
        quoted = text if isinstance(text, Predicate) else quote_names(text, names)
        if mentions_measure(quoted):
            texts.append(text)
        elif not _linear_parts(quoted) and (
            isinstance(text, Predicate) or _BEYOND_LINEAR.search(text)
        ):
            # The parser of conditions recognises names by itself, and knows texts from names.
            texts.append(text)
        else:
            check_spelling(quoted, columns, outputs)
            texts.append(quoted)
    return spec.model_copy(update={"constraints": texts})


def check_stored_constraints(spec: StudySpec, problem: Problem, journal: Journal) -> None:
    """Raise `InputError` if a stored run took a constraint on variables for one on outputs.

    Earlier releases did so when a variable's name needed backticks or was misspelt.
    """
    # A successful replication proves that the outputs exist, and so does a world's trial round.
    if (
        not problem.limits
        or journal.count(CAST)
        or any(row.status == "ok" for row in journal.each_evaluation())
    ):
        return
    history = (journal.get("history", "") or {}).get("rows", ())
    known = {*problem.space.columns, *spec.outputs, *(spec.causes or ()), problem.output}
    known |= {name for _, outputs in history for name in outputs}
    for constraint in (limit for limit in problem.limits if not limit.measure):
        try:
            misread = quote_names(constraint.text, problem.space.columns) != constraint.text
            for name in constraint.terms.keys() - known:
                check_reference(constraint, name, problem.space.variables)
        except InputError:
            misread = True
        if misread:
            raise InputError(
                f"The run began with {constraint.text!r} taken for a limit on outputs, so its "
                "designs may break it. Start the study again as a new run."
            )


def _check_lengths(texts: Sequence[str]) -> None:
    if any(len(text) > MAX_CONSTRAINT_CHARS for text in texts):
        raise InputError(
            f"constraints: one is too long. The limit is {MAX_CONSTRAINT_CHARS:,} characters."
        )


def split_constraints(
    texts: Sequence[str],
    columns: Collection[str],
    special: Collection[str] = (),
    outputs: Collection[str] = (),
) -> tuple[list[Constraint], list[Constraint], list[str]]:
    """Return the linear constraints on the columns alone, those on outputs, and the other texts.

    The `special` names belong to the design, but cannot be terms of a linear constraint. The known
    `outputs` need no backticks in a risk measure.
    """
    _check_lengths(texts)
    linear, others, known = list[Constraint](), [], set(columns)
    beyond = {*special, *(_TRUTH_VALUES - known)}
    in_design = known | beyond
    for text in texts:
        if mentions_measure(text):
            linear += _risk_limits(text, in_design, outputs)
            continue
        parts = _linear_parts(text)
        names = {name for part in parts for name in part.terms}
        if not parts or (names & beyond and names <= in_design):
            others.append(text)
        else:
            linear += parts
    plain = known - beyond
    on_columns = [c for c in linear if plain.issuperset(c.terms)]
    return on_columns, [c for c in linear if not plain.issuperset(c.terms)], others


def _risk_limits(text: str, columns: Collection[str], outputs: Collection[str]) -> list[Constraint]:
    limits = parse_risk_limit(text, outputs)
    if (measure := limits[0].measure) and measure.output in columns:
        raise InputError(
            f"constraint {text[:200]!r}: {measure.output!r} is a variable, and a risk measure is "
            "of an output. Name an output, or bound the variable itself."
        )
    return limits


def _linear_parts(text: str) -> list[Constraint]:
    """Return the linear constraints that a text states, or none if it is not linear."""
    try:
        return parse_constraint(text)
    except InputError:
        return []


def _without_linear_terms(variables: Mapping[str, Variable]) -> set[str]:
    """Return the quantities whose values are not linear in a point, or may be absent."""
    return {
        quantity
        for name, variable in variables.items()
        if variable.when
        or isinstance(variable, Permutation | Subset)
        or (isinstance(variable, Choice) and (variable.ordered or _has_text(variable)))
        for quantity in [name, *quantity_names(name, variable)]
    }


def _has_text(choice: Choice) -> bool:
    return any(isinstance(value, str) for value in choice.values)


def read_nonlinear(
    texts: Sequence[str], variables: Mapping[str, Variable]
) -> list[NonlinearConstraint]:
    """Read constraints on variables alone. A stored label whose function is not here is skipped."""
    found: list[NonlinearConstraint] = []
    for text in texts:
        if isinstance(text, Predicate):
            found.append(text)
        elif not Predicate.is_label(text):
            try:
                found.append(read_condition(text, variables))
            except InputError as error:
                raise InputError(
                    f"constraint {text[:200]!r}: {error} {_advice_on(error)}"
                ) from None
    return found


def _advice_on(error: InputError) -> str:
    if "is an unknown name" not in str(error):
        return 'A constraint reads like "2 * nurses + doctors <= 12" or "lot * crew <= 300".'
    return (
        "Put a choice's value in quotes. A limit on outputs must be one linear comparison: for any "
        "other, have the simulator return the quantity, and limit that."
    )


def refuse_special(
    variables: Mapping[str, Variable],
    what: str,
    key: str = "variables",
    allowed: Collection[str] = (),
) -> None:
    """Raise `InputError` for a variable with a feature that `what`, such as "a world", lacks."""
    for name, variable in variables.items():
        if (feature := special_feature(variable)) and feature not in allowed:
            raise InputError(
                f"{key}.{name} has {feature}, which {what} cannot take. Use a plain real, integer "
                "or choice, and have the simulator work out the value from that."
            )


def refuse_nonlinear(space: Space, what: str) -> None:
    """Raise `InputError` if the space has a constraint that is not linear."""
    if space.nonlinear:
        raise InputError(
            f"constraint {space.nonlinear[0].text!r}: {what} takes only linear constraints. "
            "Rewrite it, or narrow the variables' bounds."
        )


def check_inequality(constraint: Constraint, columns: Collection[str], noun: str) -> None:
    """Raise `InputError` if an outcome constraint is an equality. A column is called a `noun`."""
    if constraint.sense == "==":
        name = next(name for name in constraint.terms if name not in columns)
        match = closest(name, columns)
        raise InputError(
            f"constraint {constraint.text!r}: {name!r} is not a {noun}"
            + (f" (did you mean {match!r}?)" if match else "")
            + ", and an output cannot be shown to equal a value. Give it a range, "
            f'as in "9 <= {name} <= 11".'
        )


def check_consistent(on_outputs: Sequence[Constraint]) -> None:
    """Raise `InputError` if two outcome constraints leave no room for one quantity."""
    tightest: dict[frozenset[tuple[str, float]], tuple[float, str]] = {}
    for constraint in on_outputs:
        scale = max(map(abs, constraint.terms.values()))
        terms = constraint.terms
        if measure := constraint.measure:
            terms = {measure.description: terms[measure.output]}
        side = frozenset((name, weight / scale) for name, weight in terms.items())
        bound = constraint.bound / scale
        other, text = tightest.get(frozenset((n, -w) for n, w in side), (math.inf, ""))
        if bound < -other:
            texts = " and ".join(map(repr, dict.fromkeys([text, constraint.text])))
            raise InputError(f"constraints: no result can meet {texts}. Loosen a bound.")
        tightest[side] = min(tightest.get(side, (math.inf, "")), (bound, constraint.text))


def check_names(problem: Problem, recorded: Collection[str], *, complete: bool) -> None:
    """Raise `InputError` for a name that is clearly a typo. The history has `recorded` outputs.

    A simulator's outputs are unknown until it runs, unless they are `complete`, as a built-in
    problem's are. Otherwise an unknown name is refused only if it is close to a known one.
    """
    objectives = [output_of(name, problem.outputs) for name, _ in problem.objectives]
    outputs = [*problem.outputs, *recorded, *(problem.causes or ()), *objectives]
    columns = problem.space.columns
    for objective in objectives:
        if re.search(r" [-+*/] ", objective) and outputs.count(objective) == 1:
            raise InputError(
                f"the objective {objective!r} looks like a formula, but it must name one output. "
                "Have the simulator work it out and return it. If that is its name, list it in "
                "outputs."
            )
    for constraint in problem.limits:
        for name in constraint.terms:
            if name in columns or name in outputs:
                continue
            check_reference(constraint, name, problem.space.variables)
            beside_variables = any(other in columns for other in constraint.terms)
            cutoff = _TYPO_CUTOFF_BESIDE_VARIABLES if beside_variables else _TYPO_CUTOFF
            cutoff = _TYPO_CUTOFF_ALL_KNOWN if complete else cutoff
            # A short name with two letters swapped, or a share without its variable's name.
            swapped = (c for c in columns if sorted(c) == sorted(name) or c.endswith(f".{name}"))
            prefixed = (c for c in columns if c == _DESIGN_PREFIX.sub("", name))
            match = next(swapped, None) or next(prefixed, None) or misspelt_column(name, columns)
            match = match or closest(name, columns + outputs, cutoff)
            if match or complete:
                guess = f"Did you mean {match!r}? " if match else ""
                cause = f"is not a variable or a known output. {guess}".rstrip()
                raise unknown_name_error(constraint, name, cause)
    if problem.causes is not None:
        known = [*problem.targets, *problem.outputs, *recorded]
        check_causes(problem.causes, list(problem.space.variables), problem.output, known)


def _checked_columns(variables: dict[str, Variable]) -> set[str]:
    """Return the variables' table columns. Raise `InputError` if a study cannot use them."""
    if not variables:
        raise InputError(
            "the study has no variables. Add a [variables] table with a line such as "
            'x = { type = "real", low = 0, high = 1 }.'
        )
    for name, variable in variables.items():
        if isinstance(variable, Choice) and {math.inf, -math.inf} & {*variable.values}:
            raise InputError(
                f"variables.{name}: an answer cannot hold an infinite value. "
                'Use a large number, or text such as "unlimited".'
            )
    columns = table_columns(variables)
    choices = [variable for variable in variables.values() if isinstance(variable, Choice)]
    size = len(columns) + sum(len(choice.values) - 1 for choice in choices)
    size += sum(len(v.items) - 1 for v in variables.values() if isinstance(v, Permutation | Subset))
    if size > MAX_COORDINATES:
        raise InputError(
            f"variables: there are {size:,}, counting each share, item and value of a choice. "
            f"The limit is {MAX_COORDINATES:,}."
        )
    names = [quantity for name, v in variables.items() for quantity in quantity_names(name, v)]
    if len(set(names)) < len(names):
        duplicate = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"variables: {duplicate!r} names a variable and a share or an item. Rename one."
        )
    return set(columns)


def _check_outcome_constraint(constraint: Constraint, space: Space) -> None:
    special = _without_linear_terms(space.variables)
    if not special.isdisjoint(constraint.terms):
        # The constraint was probably meant for variables alone, so first look for a wrong name.
        for name in constraint.terms:
            if name not in special and name not in space.columns:
                check_reference(constraint, name, space.variables)
    for name in constraint.terms:
        choice = space.variables.get(name)
        if isinstance(choice, Choice) and _has_text(choice):
            space.coefficients({name: 1.0})  # This refuses it, and says how to compare a choice.
        if name in special:
            raise InputError(
                f"constraint {constraint.text!r}: {name!r} cannot be in a limit on outputs, since "
                "it may be absent or is not a plain number. Have the simulator return the whole "
                "quantity, and limit that. If it has no output, check the spelling of its names."
            )
        if isinstance(variable := space.variables.get(name), Shares):
            raise InputError(
                f"constraint {constraint.text!r}: {name!r} is a set of shares. Name one of its "
                f"parts, such as {name}.{variable.parts[0]}."
            )
    check_inequality(constraint, space.columns, "variable")


# The baseline is the design in use today. It may lie outside the space that is searched.


def labelled_for_baseline(spec: StudySpec) -> Json:
    """Return the study's variables, with labels for values that only the baseline has."""
    variables = dict(spec.variables)
    for name, value in (spec.baseline or {}).items():
        variable = read_variable(name, variables[name]) if name in variables else None
        if isinstance(variable, Choice) and variable.find(value) is None:
            _check_not_typo(name, value, variable)
            with error_prefix(f"baseline: {name}: "):
                variables[name] = variable.labelled([value])
    return variables


def _check_not_typo(name: str, value: object, choice: Choice) -> None:
    """Raise `InputError` if the value is an offered one in another case, type or letter order."""
    for offered in choice.values:
        typed, known = (str(item).strip().casefold() for item in (value, offered))
        swapped = typed.isalpha() and len(typed) > 3 and sorted(typed) == sorted(known)
        if typed == known or swapped:
            raise InputError(f"baseline: {name} is {value!r}. Did you mean {offered!r}?")


def baseline_notes(spec: StudySpec, space: Space) -> list[str]:
    """Return a note if the search may not pick the baseline, since that could be a mistake."""
    if spec.baseline is None:
        return []
    try:
        space.checked(spec.baseline)
    except InputError as error:
        not_offered = (
            f"{name} = {spec.baseline[name]} is not offered"
            for name, variable in space.variables.items()
            if isinstance(variable, Choice)
            and name in spec.baseline
            and spec.baseline[name] not in variable.values
        )
        cause = next(not_offered, str(error).removesuffix("."))
        return [f"The baseline is measured but never picked, since {cause}."]
    return []


def read_baseline(table: Json, space: Space) -> Design:
    """Return the baseline with its values converted. Raise `InputError` if it cannot be run."""
    with error_prefix("baseline: "):
        starts = {name: text.start for name, text in space.texts.items()}
        baseline = space.well_formed(starts | table)
        try:
            space.check_nonlinear(baseline)
        except InputError as error:
            raise InputError(
                f"{error} No design that breaks it is simulated, so change one of the two."
            ) from None
    return baseline


def nearest_allowed(space: Space, design: Design) -> Design:
    """Return the design if the search may try it, and otherwise an allowed one near it."""
    design = space.well_formed(design)
    return design if space.allows([design])[0] else space.nearest(design)
