"""An experiment's result in words: the verdict, what it covers, and a table for the terminal."""

from simwright.core.text import BY_RULE
from simwright.core.usage import format_cost
from simwright.core.wording import counted
from simwright.report.summary import number
from simwright.runtime.experiments.improvement import UNCONFIRMED_FOLDER, ImprovementResult
from simwright.runtime.experiments.judging import JudgeResult
from simwright.runtime.experiments.results import (
    ContenderResult,
    ExperimentResult,
    PairedDifference,
)

_PLAYERS = {"rule": "a rule, with no model", "random": "a random guess"}
_MAX_DIFFERENCES = 10


def headline(result: ExperimentResult) -> str:
    """Return the verdict in a few words."""
    if result.status != "finished":
        return "Paused, with no verdict yet"
    if result.improvement:
        return "The prompt is improved" if result.improvement.confirmed else "No confirmed gain"
    return f"Winner: {result.winner}" if result.winner else "No clear winner"


def verdict(result: ExperimentResult) -> str:
    """Return the sentences on what may be concluded."""
    if result.status != "finished":
        return "The scores so far are on unequal sets of trials, and are not compared."
    if result.improvement:
        return _improvement_verdict(result, result.improvement)
    screened = sum(contender.screened_out for contender in result.contenders)
    dropped = (
        f" Screening dropped {counted(screened, 'other')} without a test, so a close one may be "
        "among them."
    )
    leader, *close = result.unbeaten
    if result.winner:
        rivals = result.differences[0].second if len(result.differences) == 1 else "every other"
        conclusion = f"{leader} clearly beat {rivals} on {result.objective}."
    else:
        conclusion = (
            f"{leader} has the best mean {result.objective}, but does not clearly beat "
            f"{' or '.join(close)}. That does not show that they are equal: more {result.unit}s "
            "would narrow the intervals."
        )
    return conclusion + dropped if screened else conclusion


def _improvement_verdict(result: ExperimentResult, improvement: ImprovementResult) -> str:
    if improvement.revision is None:
        return "The search got no revision that worked, so the starting text stays."
    count, others = len(improvement.candidates) - 1, f"{result.unit}s"
    best = f"The best of {count:,} revisions" if count > 1 else "The only revision"
    test = f"the start on {result.objective}, on {result.units:,} {others} that did not choose it"
    if improvement.confirmed:
        return f"{best} clearly beat {test}."
    if result.winner:
        return f"{best} clearly did worse than {test}. Keep the starting text."
    return (
        f"{best} did not clearly beat {test}. The starting text stays, although more {others} "
        "might show a gain."
    )


def search_account(improvement: ImprovementResult) -> str:
    """Return the sentences on proposals that were not a model's, or were not tried."""
    sentences = []
    if by_rule := sum(candidate.author == BY_RULE for candidate in improvement.candidates):
        sentences.append(
            f"A rule made {counted(by_rule, 'revision')}, where the model gave none that could be "
            "used."
        )
    if reasons := [f"{reason} ({n:,})" for reason, n in improvement.unusable.items() if n]:
        sentences.append(f"Proposals that were not tried: {', '.join(reasons)}.")
    return " ".join(sentences)


def judge_label(judge: JudgeResult) -> str:
    """Return the sentence that says whose opinion the judge's output is."""
    return f"The {judge.output} is model-labelled: it is the opinion of the model {judge.model}."


def consistency(judge: JudgeResult) -> str:
    """Return the sentences on how far the judge agrees with itself."""
    if judge.disagreement is None:
        return ""
    if judge.form == "rubric":
        return (
            f"It rated {judge.repeated:,} of the replies twice, and disagreed with itself on "
            f"{judge.disagreement:.0%} of those."
        )
    said = (
        f"It saw {counted(judge.repeated, 'pair')} in both orders, and disagreed with itself on "
        f"{judge.disagreement:.0%} of them."
    )
    if judge.first_preferred is None:
        return said
    return (
        f"{said} When it chose, it chose the first reply {judge.first_preferred:.0%} of the time."
    )


def coverage(result: ExperimentResult) -> str:
    """Return the sentences on what the intervals cover, and on how much evidence."""
    count, level = len(result.differences), f"{result.confidence:.0%} confidence"
    held = (
        f"The interval has {level}"
        if count == 1
        else f"All {count} intervals hold at once with {level}"
    )
    screened = any(contender.screened_out for contender in result.contenders)
    chooser = "the search" if result.improvement else "screening" if screened else ""
    fresh = f" that {chooser} never saw" if chooser else ""
    if result.unit == "case":
        return (
            f"{held}, for the mean difference over cases like these. The evidence is "
            f"{result.units:,} paired cases{fresh}, each averaged over its replications."
        )
    return (
        f"{held}, for the mean difference on this one case, and says nothing of others. The "
        f"evidence is {result.units:,} paired replications{fresh}."
    )


def played_by(contender: ContenderResult) -> str:
    """Return the model's name, or a label that cannot be mistaken for one."""
    return _PLAYERS.get(contender.played_by) or contender.model or ""


def interval(difference: PairedDifference) -> tuple[str, str]:
    """Format the mean and its interval, with enough digits to tell each end from zero."""
    ends = difference.low, difference.high
    width = ends[1] - ends[0]
    width = min(width, max(10 * min(map(abs, ends)), width / 1000))
    mean, low, high = (number(value, width) for value in (difference.mean, *ends))
    return f"+{mean}" if difference.mean > 0 else mean, f"{low} to {high}"


def precision(result: ExperimentResult) -> float:
    """Return the `within` for `number` that shows three digits of the largest score."""
    return max(abs(contender.score or 0) for contender in result.contenders) / 10


def tokens(contender: ContenderResult) -> str:
    """Format the sum of input and output tokens, as the endpoint reported them."""
    if contender.input_tokens is None or contender.output_tokens is None:
        return "unknown"
    return f"{contender.input_tokens + contender.output_tokens:,}"


def rate(contender: ContenderResult) -> str:
    """Format the rate of valid replies. It reads 100% only if every reply was valid."""
    share = contender.valid_rate
    return "-" if share is None else f"{share if share == 1 else min(share, 0.99):.0%}"


def summarise(result: ExperimentResult) -> str:
    """Return the result as text for a terminal."""
    cells = [["contender", result.objective, "valid", "calls", "tokens", "seconds", "played by"]]
    for contender in result.contenders:
        score = "-" if contender.score is None else number(contender.score, precision(result))
        spent = [f"{contender.calls:,}", tokens(contender), f"{contender.seconds:,.1f}"]
        name = f"{contender.name} (screened out)" if contender.screened_out else contender.name
        cells.append([name, score, rate(contender), *spent, played_by(contender)])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [f"{headline(result)}. {verdict(result)}", ""]
    lines += [f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in cells]
    if differences := result.differences:
        lines.append("")
        for gap in differences[:_MAX_DIFFERENCES]:
            mean, ends = interval(gap)
            clear = "clear" if gap.clear else "not clear"
            lines.append(f"  {gap.first} less {gap.second}: {mean} ({ends}), {clear}")
        if rest := differences[_MAX_DIFFERENCES:]:
            lines.append(f"  ... and {len(rest):,} more, in the report.")
        lines += ["", coverage(result)]
    if judge := result.judge:
        lines.append(f"{judge_label(judge)} {consistency(judge)}".strip())
    if improvement := result.improvement:
        lines += filter(None, [search_account(improvement)])
        if improvement.file:
            lines.append(f"The prompt to use is in {improvement.file}.")
        if improvement.file and improvement.revision and not improvement.confirmed:
            lines.append(f"The best revision is apart from it, in the folder {UNCONFIRMED_FOLDER}.")
    if result.cost is not None:
        lines.append(f"The model calls cost {format_cost(result.cost)}.")
    return "\n".join([*lines, *(f"Note: {note}" for note in result.notes)])
