"""A run's answer: what `optimize` returns, `--json` prints and `result.json` holds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import BaseModel, Field, ModelWrapValidatorHandler, model_validator

from simwright.core.errors import InputError, suggest
from simwright.core.labels import Labels
from simwright.core.variables import Design
from simwright.core.wording import Range

if TYPE_CHECKING:
    import pandas as pd

    from simwright.api.results import Run


class Estimate(BaseModel, frozen=True):
    """A mean or a risk measure and its interval, from replications with no part in the choice."""

    mean: float
    """The estimated value."""
    low: float
    """The lower end of the interval."""
    high: float
    """The upper end of the interval."""
    confidence: float
    """The interval's confidence level."""
    replications: int
    """How many replications, or runs of a world, the estimate rests on."""


class Prediction(Estimate, frozen=True):
    """A model's estimate of a design's mean. `replications` counts that design's own results."""

    far: bool = False
    """Whether the design is far from any that was run, so that even the interval may be wrong."""
    note: str = ""
    """What counts against the prediction or the design, in a sentence or two."""


class Standing(BaseModel, frozen=True):
    """One alternative's results in the replications that decided the selection."""

    row: int
    """Its row in the list of alternatives, counted from 1."""
    design: Design
    """The alternative."""
    mean: float | None
    """Its mean objective, or an estimate of the risk measure, which then has no interval. The
    leaders lead partly by luck, so their means are optimistic. With `common_seeds`, it is corrected
    for the shared seeds that the row did not run on."""
    low: float | None
    """The lower end of a 95% t interval, which needs two replications. If its results are all equal
    and another's are not, the interval allows for an event that they missed."""
    high: float | None
    """The upper end of that interval."""
    replications: int
    """Its replications. They include failures only if the study has a `failure_value`."""
    failures: int = 0
    """How many of its replications failed."""
    feasible: bool | None = None
    """Whether its means meet the constraints on outputs."""


class Guarantee(BaseModel, frozen=True):
    """The guarantee that a selection was asked for, and whether it holds."""

    confidence: float
    """The probability that was asked for."""
    tolerance: float
    """How far the pick may fall short of the best."""
    met: bool
    """True if the guarantee holds, and false if the budget ended first."""
    remaining: int
    """How many alternatives have not been eliminated."""
    still_in: list[int]
    """The rows of those alternatives, best first, up to 1,000."""
    rarest_event: float | None = None
    """The probability of the rarest event that the guarantee allows for. None if deterministic."""


class SelectionAnswer(BaseModel, frozen=True):
    """The `selection` part of an answer."""

    row: int
    """The pick's row in the list of alternatives, counted from 1 without the header."""
    alternatives: int
    """How many alternatives were compared."""
    method: str
    """The method that allocated the replications."""
    leaders: list[Standing]
    """The pick, followed by up to 19 rivals."""
    estimated_probability: float | None = None
    """The estimated probability that the pick is the best. It is None under a guarantee, with no
    rival, if no result varied, or if the pick fails over twice as often as its rivals and the study
    has no `failure_value`."""
    guarantee: Guarantee | None = None
    """The state of the guarantee, if the study asks for one."""
    predictors: dict[str, float | None] = {}
    """Each predictor's rank correlation with the means, or None if either is constant."""
    common_seeds: bool = False
    """Whether results on the same seed proved correlated, so that rows were compared by seed."""


class PolicyShare(BaseModel, frozen=True):
    """An alternative, and the share of contexts in which the policy chooses it."""

    design: Design
    """The alternative."""
    share: float
    """The share of contexts in which it is chosen."""


class ContextsAnswer(BaseModel, frozen=True):
    """The `contexts` part of an answer."""

    method: str
    """The method that learned the policy."""
    value: Estimate
    """The policy's expected objective over contexts, from fresh contexts and seeds."""
    gain: Estimate | None
    """The gain over using the answer's `design` in every context. Above zero is better."""
    gain_over_baseline: Estimate | None = None
    """The gain over the study's baseline."""
    probability: float
    """The policy's estimate of how often it picks the best design."""
    sites: int
    """The number of training contexts that were simulated."""
    shares: list[PolicyShare]
    """Each design that the policy uses."""


class Interval(BaseModel, frozen=True):
    """A central value and its 95% interval."""

    estimate: float
    """The central value. For a parameter, it is the posterior median."""
    low: float
    """The lower end of the interval."""
    high: float
    """The upper end of the interval."""


class FittedParameter(Interval, frozen=True):
    """A parameter's posterior median and interval, with any warnings about them."""

    identified: bool = True
    """False if the interval covers over 75% of the parameter's range."""
    trades_off_with: list[str] = []
    """The parameters whose plain or partial rank correlation with this one is beyond 0.9."""
    presses_on: Literal["low", "high"] | None = None
    """The bound at or beside which the posterior peaks, if any."""


class FittedOutput(BaseModel, frozen=True):
    """How a measured output agrees with the calibrated simulator, in the output's own units."""

    rows: int
    """How many field rows measured it."""
    fits: bool
    """False if the residuals show a pattern, or exceed a stated noise, at the 1% level."""
    error: float
    """The root mean square of the gaps between the rows and their expected values."""
    field_noise: float
    """The standard deviation of the measurement error at a typical row."""
    simulator_noise: float
    """The standard deviation of the simulator's noise at a typical row."""
    discrepancy: float = 0.0
    """The typical systematic gap between simulator and field, or 0 if none is likely."""


class FieldTrial(BaseModel, frozen=True):
    """A design to try in the field."""

    design: Design
    """The design."""
    expected: dict[str, Interval]
    """Each measured output's expected value there."""
    disagreement: float
    """The calibrated models' spread there, relative to one row's noise, after earlier trials."""


class Margins(BaseModel, frozen=True):
    """The half-width that the estimate's interval would have from each source alone."""

    noise: float
    """From the simulator's noise. More replications shrink it."""
    doubt: float
    """From uncertainty about the parameters. Only more field data shrinks it."""


class CalibrationAnswer(BaseModel, frozen=True):
    """The `calibration` part of an answer."""

    parameters: dict[str, FittedParameter]
    """The fit of each parameter."""
    outputs: dict[str, FittedOutput]
    """The agreement of each measured output with the field."""
    next_trials: list[FieldTrial] = []
    """The proposed field trials."""
    margins: Margins | None = None
    """The sources of uncertainty in the estimate."""
    draws: list[dict[str, float]] = Field(default=[], repr=False)
    """100 sets of parameters from the posterior, for simulations of your own."""


class ActionValue(BaseModel, frozen=True):
    """The search's estimate of one first action."""

    action: str
    """The action, as text."""
    value: float | None
    """The moving player's total reward or cost, or None if the action was never tried."""
    doubt: float | None
    """The value's standard error, from sampling alone."""
    visits: int
    """How many simulations began with this action."""
    prior: float
    """The action's prior probability."""


class GameOutcomes(BaseModel, frozen=True):
    """How the episodes of a game for two ended for the planner."""

    wins: int
    """The episodes with a total of 1."""
    draws: int
    """The episodes with a total of 0."""
    losses: int
    """The episodes with a total of -1."""


class TreeAnswer(BaseModel, frozen=True):
    """The `tree` part of an answer."""

    options: list[ActionValue]
    """The first actions, best first."""
    simulations: int
    """How many simulations the first decision took."""
    depth: int
    """How deep that search went."""
    players: int
    """The number of players, 1 or 2."""
    rival: str
    """The opponent in a game for two, or the baseline in a game for one."""
    tally: GameOutcomes | None = None
    """The outcomes, if two play and every total is 1, 0 or -1. The interval is then Wilson's."""
    method: str = ""
    """The tree policy."""
    mix: float | None = None
    """The weight of a rollout in a leaf's value, if the game has a value function."""


class Verdict(BaseModel, frozen=True):
    """Whether the design meets a constraint on outputs, or one side of `9 <= wait <= 11`."""

    constraint: str
    """The constraint's text."""
    verdict: Literal["met", "broken", "undecided"]
    """`"met"` if the whole interval is within the bound, `"broken"` if none of it is, and otherwise
    `"undecided"`."""
    quantity: str
    """The expression that the constraint bounds."""
    bound: float
    """The bound on that quantity."""
    estimate: Estimate
    """The quantity's expected value, or the value of its risk measure."""
    measure: str = ""
    """If the quantity is a risk measure, that in plain words. Otherwise empty."""


class FrontPoint(BaseModel, frozen=True):
    """A design on the front of a study with several objectives."""

    design: Design
    """The design."""
    estimates: dict[str, Estimate]
    """Its value of each objective. The intervals of all confirmed points hold at the same time."""
    confirmed: bool = True
    """True if the estimates come from fresh replications of this design. Otherwise they are a
    model's predictions, with `replications` 0, or come from the results that chose the design."""
    feasible: bool | None = True
    """Whether the design meets the constraints on outputs, or None if that is undecided."""
    constraints: list[Verdict] = []
    """For a confirmed point, a verdict for each constraint on outputs."""
    row: int | None = None
    """In a selection, its row in the list of alternatives, counted from 1."""


class FrontStep(BaseModel, frozen=True):
    """What changes from one confirmed point of the front to another."""

    start: int
    """The index in `front` of the point that the step leaves."""
    end: int
    """The index of the point that it reaches."""
    gains: dict[str, Estimate]
    """The gain in each objective, paired by seed. Above zero is better, and below zero a cost."""


class TradeOffAnswer(BaseModel, frozen=True):
    """The `trade_off` part of an answer, which a study with several objectives has."""

    objectives: dict[str, Literal["minimize", "maximize"]]
    """The direction of each objective."""
    measures: dict[str, str] = {}
    """For each objective that is a risk measure, that in plain words."""
    outputs: dict[str, str] = {}
    """The output in whose unit each objective is. A probability has none."""
    steps: list[FrontStep] = []
    """The steps between neighbouring confirmed points or, with more than two objectives, from the
    balanced point to each other confirmed point."""
    baseline: dict[str, Estimate] = {}
    """The baseline's value of each objective."""
    gains: dict[str, Estimate] = {}
    """The balanced point's paired gain over the baseline in each objective."""


class TextCandidate(BaseModel, frozen=True):
    """One design that a search over texts tried."""

    number: int
    """Its index among the candidates. The start is 0."""
    parent: int | None
    """The number of the candidate from which it was made."""
    variable: str | None
    """The text in which it differs from its parent. None if only the other variables differ."""
    design: Design
    """Its texts, and its other variables."""
    author: str
    """`"start"`, `"list"`, `"rule"`, a model's name, your own proposer's, or a search method's."""
    reason: str
    """What its author said of the change."""
    replications: int
    """How many cases it was scored on."""
    failures: int
    """How many of those failed."""
    mean: float | None
    """The search's estimate of its objective, which allows for the cases that it ran on. It chose
    the winner, and is no substitute for the answer's `estimate`."""


class TextAnswer(BaseModel, frozen=True):
    """The `text` part of an answer, which a study with a text variable has."""

    variables: list[str]
    """The names of the text variables."""
    improved: bool
    """Whether the confirmation shows that the design beats `compared_with`."""
    compared_with: Design | None
    """The design that the `gain` is over: the study's baseline, or else the starting texts with
    the winner's other variables."""
    winner: int | None
    """The number of the candidate that won, once there is one."""
    candidates: list[TextCandidate]
    """Every candidate, in the order in which they entered."""
    proposals: int
    """How many revisions were asked for."""
    unusable: dict[str, int]
    """How many proposed texts were not tried, by reason."""


class StandInUse(BaseModel, frozen=True):
    """How a world's search used stand-ins for the agents that models play."""

    real_rounds: int = 0
    """The rounds of the real agents that the stand-ins learned from."""
    calls_saved: int = 0
    """The model calls that the rest of the search's rounds would have taken."""
    tests: int = 0
    """How often the stand-ins were compared with new runs of the real agents."""
    tests_passed: int = 0
    """How many of those tests they passed."""
    errors: dict[str, dict[str, float]] = {}
    """The error on held-out moves, by role and action: for a number, the root mean squared error as
    a share of its range, and for a choice, the share guessed wrongly."""
    dropped: str = ""
    """Why the real agents took over the search, if they did."""


class AgentCounts(BaseModel, frozen=True):
    """Counts of the actions that a world's agents took."""

    actions: int = 0
    """All actions."""
    by: dict[str, int] = {}
    """The actions chosen by `"rule"` and by each model."""
    clipped: int = 0
    """The actions that were clipped to their range."""
    fallen_back: int = 0
    """The actions that repeat the agent's last, because no reply could be used."""
    summaries: dict[str, int] = {}
    """The summaries of agents' memories that were made by `"rule"` and by each model."""
    tool_calls: int = 0
    """The calls of tools, by rules, models and your own agents."""
    tool_errors: int = 0
    """The calls of tools that ended in an error."""
    stand_ins: StandInUse | None = None
    """What stand-ins did, if the search had any. Their actions are counted under `"stand-in"`."""


class GroupEstimate(BaseModel, frozen=True):
    """The average of an output or an action for one agent in a group of a world's agents."""

    output: str
    """An output that the world gives for each agent, a numeric action such as `"action.price"`, or
    the share of moves with one value of a choice, such as `"action.mode=car"`."""
    role: str
    """The role to which the group's agents belong."""
    by: str
    """What the role is split by: `"role"` for all of it, `"persona"`, `"agent"` or an attribute."""
    group: str
    """The role, persona, agent or value that the group has, or a range such as `"20 to 34"`."""
    agents: float
    """The mean number of the group's agents that have a value in a round."""
    estimate: Estimate
    """The average under the design."""
    baseline: Estimate | None = None
    """The average under the baseline."""
    difference: Estimate | None = None
    """The design's average less the baseline's, paired by seed. For a payoff it is the gain."""


class PlayAnswer(BaseModel, frozen=True):
    """The `play` part of an answer."""

    rounds: int
    """The rounds in each run."""
    runs: int
    """The runs of the design from the world's first state. A baseline has as many."""
    interval_of: Literal["long-run average", "expected round"]
    """What the estimates are of: the level that the rounds tend towards or, if each round starts
    afresh, the expected value in a round. A single round has a `confidence` of 0."""
    means: dict[str, float] = {}
    """Each output's plain mean over the design's rounds, including those in which agents adapt."""


@dataclass(frozen=True)
class SummaryFacts:
    """What a summary needs beyond `result.json`. Answers that differ only in these are equal."""

    # The run's folder, quoted for a shell, if it is known.
    folder: str | None = field(default=None, compare=False)
    ask_and_tell: bool = field(default=False, compare=False)
    # What the pick's confirmation spent, where the estimate counts something else, such as runs.
    confirm: int | None = field(default=None, compare=False)
    # Whether the search took its default method, and so left the `planner` nothing to plan.
    unplanned: bool = field(default=False, compare=False)
    labels: Labels = field(default_factory=Labels, compare=False)
    # The study's baseline, the limits that it clearly breaks, and each output less the baseline's.
    baseline: Design | None = field(default=None, compare=False)
    baseline_breaks: Sequence[str] = field(default=(), compare=False)
    differences: Mapping[str, Estimate] = field(default_factory=dict, compare=False)


@dataclass(frozen=True)
class RunSource:
    """Opens the run that an answer came from. Answers that differ only in this are equal."""

    open: Callable[[], "Run"] | None = field(default=None, compare=False)


class Answer(BaseModel, frozen=True):
    """The design that a run recommends, with its estimated performance.

    Check `status` first, since only a finished run has a `design`. The answer is a read-only
    pydantic model, and `result.json` holds the same fields.
    """

    status: Literal["finished", "paused", "failed"]
    """Whether the run is finished, can be resumed, or has failed."""
    design: Design | None = None
    """The design to use, in full precision. Only a finished run has one. With several objectives it
    is the balanced point of the `front`."""
    front: list[FrontPoint] = []
    """With several objectives, the designs that trade them off, from best to worst in the first."""
    feasible: bool | None = None
    """Whether the design meets the constraints on outputs, or None if that is undecided."""
    estimate: Estimate | None = None
    """The design's expected objective, from seeds that played no part in choosing it."""
    outputs: dict[str, Estimate] = {}
    """The mean of each of the simulator's outputs at the design, from those same seeds."""
    evaluations: int = 0
    """How much of the budget has been spent."""
    unit: str = "replication"
    """What the budget counts: `"replication"`, `"round"` or `"episode"`."""
    failures: int = 0
    """How many of the evaluations failed."""
    failure_rate: Estimate | None = None
    """The share of the design's confirming replications that failed, if any did."""
    failure_value: float | None = None
    """What a failure counts as in `estimate`. If None, failures are left out of it."""
    planner: str | None = None
    """Who does any planning for method `auto`: `"rules"` or a model's name. Otherwise None."""
    planning: str = ""
    """What planning changed in a finished search, in a few sentences. Otherwise empty."""
    model_calls: int = 0
    """The number of calls to language models."""
    objective: str = ""
    """The name of the output that was optimised. If there are several, this field, `direction`,
    `estimate`, `baseline` and `gain` are about the first."""
    measure: str = ""
    """If the objective is a risk measure, that in plain words, such as `"the 95th percentile of
    wait"`. The `mean` of `estimate`, `baseline` and `gain` is then of that measure."""
    direction: Literal["minimize", "maximize"] = "minimize"
    """Whether the objective was minimised or maximised."""
    constraints: list[Verdict] = []
    """A verdict for each constraint on outputs."""
    baseline: Estimate | None = None
    """The baseline's expected objective."""
    gain: Estimate | None = None
    """The paired gain over the baseline. Above zero is better in either direction."""
    schedule: str = ""
    """The methods that searched, such as `"structured:40,ga:20"`."""
    fallbacks: int = 0
    """The number of steps at which a rule was used because a model's reply was unusable."""
    cost: float | None = None
    """The cost of the model calls, if the study gives prices."""
    trade_off: TradeOffAnswer | None = None
    """The additional results of a study with several objectives."""
    agents: AgentCounts | None = None
    """The additional results of a world."""
    groups: list[GroupEstimate] = Field(default=[], repr=False)
    """In a world, the agents' own outputs and actions by role, persona and attribute."""
    play: PlayAnswer | None = None
    """The additional results of a world that was played at one design."""
    selection: SelectionAnswer | None = None
    """The additional results of a selection."""
    contexts: ContextsAnswer | None = None
    """The additional results of a study with contexts."""
    calibration: CalibrationAnswer | None = None
    """The additional results of a calibration."""
    tree: TreeAnswer | None = None
    """The additional results of a tree search."""
    text: TextAnswer | None = None
    """The additional results of a study with a text variable."""
    stopped_by: Literal["time_limit", "min_gain"] | None = None
    """The study key that ended the run before its budget was spent, if one did."""
    message: str = ""
    """Why the run is paused or has failed."""
    notes: list[str] = []
    """Anything else to know, such as rows of the history that were skipped."""
    format: int = 1
    """The version of this format."""
    _fine_ranges: dict[str, Range] = {}
    _summary_facts: SummaryFacts = SummaryFacts()
    _source: RunSource = RunSource()

    @model_validator(mode="wrap")
    @classmethod
    def _keep_for_summary(cls, fields: Any, build: ModelWrapValidatorHandler[Self]) -> Self:
        """Keep the `fine_ranges` from `Run`, which `result.json` does not have."""
        answer = build(fields)
        if isinstance(fields, dict):
            answer._fine_ranges = dict(fields.get("fine_ranges", {}))
        return answer

    @property
    def run(self) -> "Run":
        """The run as it was when it gave this answer, for tables, plots and predictions."""
        if self._source.open is None:
            raise InputError(
                "This answer does not hold its run, as it was not returned by one. Open the run's "
                "folder with simwright.load(folder)."
            )
        return self._source.open()

    def transcript(self) -> "pd.DataFrame":
        """Return every move in a world, with the columns of `simwright export --transcript`."""
        return self.run.frame("transcript")

    def split(self, by: str | None = None, output: str | None = None) -> "pd.DataFrame":
        """Return a world's `groups` as a table, with the columns of `simwright export --groups`.

        Args:
            by: `"role"`, `"persona"`, `"agent"` or an attribute's name. By default, all of these.
            output: An output or an action, as `groups` names it. By default, all of them.
        """
        table = self.run.frame("groups")
        for column, wanted in {"by": by, "output": output}.items():
            if wanted is not None and wanted not in (known := [*table[column].unique()]):
                hint = suggest(str(wanted), known) if known else "The run has no groups yet."
                raise InputError(f"{column} is {wanted!r:.60}, which no group has. {hint}")
            table = table if wanted is None else table[table[column] == wanted]
        return table.reset_index(drop=True)

    def with_run(self, open_run: Callable[[], "Run"]) -> Self:
        """Return a copy whose `run` is what the function returns."""
        answer = self.model_copy()
        answer._source = RunSource(open_run)
        return answer

    def _repr_html_(self) -> str:
        """Show the answer in a notebook. The report's code is imported only now."""
        return str(resolve_name("simwright.report.notebook:answer_html")(self))

    @property
    def fine_ranges(self) -> dict[str, Range]:
        """The ranges of the variables that need more than six digits when printed."""
        return self._fine_ranges

    @property
    def summary_facts(self) -> SummaryFacts:
        """What the summary says of the run, beyond the answer's fields."""
        return self._summary_facts

    def with_summary_facts(self, facts: SummaryFacts) -> Self:
        """Return a copy that has these `summary_facts`."""
        answer = self.model_copy()
        answer._summary_facts = facts
        return answer

    @property
    def kind(self) -> str | None:
        """The name of the kind-specific part that the answer has, if any."""
        if self.trade_off is not None:
            return "front"
        if self.text is not None:
            return "text" if self.agents is None else "text-world"
        if self.agents is not None:
            return "play" if self.play else "world"
        parts = ("selection", "contexts", "calibration", "tree")
        return next((name for name in parts if getattr(self, name) is not None), None)
