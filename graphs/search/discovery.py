"""Variable extraction and breadth-first causal discovery: appendix A.1.1 of the SOCRATES paper.

    extract -> expand -> insert -> finish
                 ^         |
                 +---------+ (through compact, when the history is too long)

Departures from the paper: the objective is never expanded, since its edges would all be refused;
the description and the catalogue stay whole, and only the findings are compacted; constrained
outputs are expanded even if nothing reaches them; and `finish` repairs what the roles left out.

The journal is the only lasting state. A resumed run replays the graph and finds its calls there.
"""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypedDict

import networkx as nx

from simwright.agents.models.client import ModelClient
from simwright.agents.roles.compaction import (
    HISTORY_COMPACTOR_ROLE,
    HistoryView,
    compact_by_model,
    compact_by_rule,
)
from simwright.agents.roles.contracts import CAUSE_FINDER, VARIABLE_EXTRACTOR
from simwright.agents.roles.discovery import (
    CAUSE_FINDER_ROLE,
    EXTRACTOR_ROLE,
    MAX_INTERNAL_VARIABLES,
    CauseView,
    DependenceHint,
    InternalVariable,
    SystemView,
    extract_by_model,
    extract_by_rule,
    find_effects_by_model,
    find_effects_by_rule,
)
from simwright.agents.roles.fallback import WithFallback
from simwright.agents.roles.replaced import UserRoles
from simwright.core.contract import CallContext, Json, Records, Result, Role
from simwright.core.problem import Problem, seeds_of
from simwright.core.seeds import generator, subcontext
from simwright.core.skeleton import EdgeNote, Skeleton, skeleton_node
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.tools.search.dependence import associate, find_parents, is_informative

# Each output costs a model call, so only those most associated with the objective are considered.
MAX_OUTPUTS = 48
# A prompt shows at most this many associations, and none weaker than this unless it is direct.
MAX_HINTS, WEAKEST_HINT = 8, 0.1
_OBJECTIVE_AS_CAUSE = "the objective causes nothing"


class DiscoveryData:
    """What the discovery roles are shown of a problem and its results, computed on demand."""

    def __init__(self, problem: Problem, results: Sequence[Result], seed: int) -> None:
        self._problem, self._seed = problem, seed
        points, self.recorded = problem.table(results)
        self._inputs = {name: points[:, columns] for name, columns in problem.space.slices.items()}
        self._seeds = seeds_of(results)

    @cached_property
    def outputs(self) -> dict[str, str]:
        """The outputs that discovery considers, each with its description."""
        problem = self._problem
        varying = [name for name, column in self.recorded.items() if is_informative(column)]
        names = [
            name
            for name in dict.fromkeys([*varying, *problem.outputs])
            if name not in problem.targets and name not in self._inputs
        ]
        if len(names) > MAX_OUTPUTS:
            names = sorted(names, key=self._association_with_objective, reverse=True)[:MAX_OUTPUTS]
        return {name: problem.outputs.get(name, "") for name in [*problem.targets, *names]}

    @cached_property
    def system(self) -> SystemView:
        """The study, and the direct causes that its data supports."""
        problem = self._problem
        columns = {name: self.recorded[name] for name in self.outputs if name in self.recorded}
        rng, inputs = generator(self._seed, "dependence"), problem.space.variables
        # With nothing else recorded, latent nodes give a replica more structure than edges do.
        if list(columns) == [problem.output]:
            columns = {}
        fits = find_parents(self._inputs, columns, problem.output, self._seeds, rng)
        parents = {name: fit.causes for name, fit in fits.items()}
        unused = [name for name in inputs if all(name not in fit.causes for fit in fits.values())]
        # An output with no parent would be cut off from the inputs, and lost with all it explains.
        for name in parents.keys() - set(problem.targets):
            parents[name] = parents[name] or unused or self._likeliest_inputs(name)
        return SystemView(
            description=problem.description,
            inputs={name: variable.description for name, variable in inputs.items()},
            outputs=self.outputs,
            targets=problem.targets,
            parents=parents,
            explained={name: fit.explained for name, fit in fits.items()},
        )

    def hints(self, cause: str) -> list[DependenceHint]:
        """Return the recorded outputs that are most strongly associated with `cause`."""
        if cause not in self._inputs and cause not in self.recorded:
            return []
        values = self._inputs[cause] if cause in self._inputs else self.recorded[cause][:, None]
        direct = {effect for effect, parents in self.system.parents.items() if cause in parents}
        hints = [
            DependenceHint(effect, association.correlation, association.strength)
            for effect in self.outputs
            if effect != cause
            and effect in self.recorded
            and (association := associate(values, self.recorded[effect]))
            and (association.strength >= WEAKEST_HINT or effect in direct)
        ]
        return sorted(hints, key=lambda h: (h.effect not in direct, -h.strength))[:MAX_HINTS]

    def _likeliest_inputs(self, name: str) -> list[str]:
        """Return the input that is most associated with an output, or all if none has varied."""
        strengths = {
            cause: association.strength
            for cause, values in self._inputs.items()
            if (association := associate(values, self.recorded[name]))
        }
        return [max(strengths, key=strengths.__getitem__)] if strengths else list(self._inputs)

    def _association_with_objective(self, name: str) -> float:
        if name not in self.recorded:
            return 0.0
        objective = self.recorded[self._problem.output]
        association = associate(self.recorded[name][:, None], objective)
        return association.strength if association else 0.0


class SkeletonDraft:
    """An acyclic graph over a problem's inputs and `nodes`. `notes` lists refusals and repairs."""

    def __init__(
        self, problem: Problem, nodes: Iterable[str], edges: Iterable[Sequence[str]]
    ) -> None:
        self._inputs, self._targets = list(problem.space.variables), problem.targets
        self._graph: nx.DiGraph[str] = nx.DiGraph()
        self._graph.add_nodes_from([*self._inputs, *nodes])
        self._graph.add_edges_from((cause, effect) for cause, effect in edges)
        self.notes: list[EdgeNote] = []

    def insert(self, cause: str, effect: str) -> bool:
        """Add the edge if it is admissible, and return whether it was."""
        if reason := self._reason_to_reject(cause, effect):
            self.notes.append(_rejection(cause, effect, reason))
        else:
            self._graph.add_edge(cause, effect)
        return not reason

    def complete(self, likely: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
        """Repair the graph, and return each node's parents, with the objective last.

        A node that leads to a target and has no cause gets its `likely` inputs, or else all of
        them.
        """
        graph, objective = self._graph, self._targets[0]
        useful = set(self._targets).union(*(nx.ancestors(graph, name) for name in self._targets))
        for name in [name for name in graph if name not in useful and name not in self._inputs]:
            reason = "it leads to no objective or limited output"
            if not graph.in_degree(name):
                reason = "nothing was found to cause it"
            self.notes.append(EdgeNote(action="dropped", cause=name, reason=reason))
        graph.remove_nodes_from(set(graph) - useful - set(self._inputs))
        for name in list(graph):
            if name not in (*self._inputs, objective) and not graph.in_degree(name):
                causes = [cause for cause in likely.get(name, ()) if cause in self._inputs]
                for cause in causes or self._inputs:
                    self._join(cause, name, f"{name} had no cause")
        reaching = nx.ancestors(graph, objective)
        for name in self._inputs:
            if name not in reaching:
                self._join(name, objective, "the input had no path to the objective")
        order = {name: index for index, name in enumerate(graph)} | {objective: len(graph)}
        return {
            name: sorted(graph.predecessors(name), key=order.__getitem__)
            for name in nx.lexicographical_topological_sort(graph, key=order.__getitem__)
            if name not in self._inputs
        }

    def _reason_to_reject(self, cause: str, effect: str) -> str | None:
        if cause not in self._graph or effect not in self._graph:
            return "it names an unknown variable"
        if cause == self._targets[0]:
            return _OBJECTIVE_AS_CAUSE
        if effect in self._inputs:
            return "nothing causes an input"
        if nx.has_path(self._graph, effect, cause):
            return "it would close a cycle"
        return None

    def _join(self, cause: str, effect: str, reason: str) -> None:
        self._graph.add_edge(cause, effect)
        self.notes.append(EdgeNote(action="joined", cause=cause, effect=effect, reason=reason))


class DiscoveryState(TypedDict, total=False):
    """The state of the breadth-first search.

    `nodes` describes every node but the inputs. No role is asked about `fixed_edges`, or about the
    effects of a `settled` node. `history` is the text of the findings so far.
    """

    nodes: dict[str, str]
    fixed_edges: list[list[str]]
    settled: list[str]
    queue: list[str]
    visited: list[str]
    proposed: list[str]
    edges: list[list[str]]
    history: str
    notes: list[Json]
    causes: dict[str, list[str]]


@dataclass(frozen=True)
class DiscoveryNodes:
    """The graph's nodes and routes. With no `context_chars`, no prompt needs a history or hints."""

    problem: Problem
    data: DiscoveryData
    context: CallContext
    extractor: Role[SystemView, list[InternalVariable]] = extract_by_rule
    finder: Role[CauseView, list[str]] = find_effects_by_rule
    compactor: Role[HistoryView, str] = compact_by_rule
    context_chars: int | None = None
    source: str = "rules"

    def extract(self, state: DiscoveryState) -> DiscoveryState:
        """Decide on the nodes, and queue the inputs."""
        start = self._from_roles() if self.problem.causes is None else self._from_table()
        queue = list(self.problem.space.variables)
        return {**start, "queue": queue, "visited": [], "edges": [], "history": ""}

    def expand(self, state: DiscoveryState) -> DiscoveryState:
        """Ask what the node at the head of the queue causes."""
        cause = state["queue"][0]
        proposed = [effect for source, effect in state["fixed_edges"] if source == cause]
        if cause not in state["settled"]:
            hints = self.data.hints(cause) if self.context_chars else []
            view = CauseView(cause, self.data.system, state["nodes"], state["history"], hints)
            context = subcontext(self.context, f"expand/{len(state['visited'])}")
            proposed += self.finder(view, context)
        return {"proposed": list(dict.fromkeys(proposed))}

    def insert(self, state: DiscoveryState) -> DiscoveryState:
        """Add the proposed edges that pass the checks, and queue the nodes that they reach."""
        cause, *queue = state["queue"]
        draft = SkeletonDraft(self.problem, state["nodes"], state["edges"])
        effects = [effect for effect in state["proposed"] if draft.insert(cause, effect)]
        visited = [*state["visited"], cause]
        done = {*visited, self.problem.output}
        queue += [name for name in effects if name not in done and name not in queue]
        # A constrained output, or a cause that the user named, may lie on no path from an input.
        required = [*self.problem.targets, *(source for source, _ in state["fixed_edges"])]
        finding = f"\n{cause} -> {', '.join(effects)}" if effects and self.context_chars else ""
        return {
            "queue": queue or [name for name in required if name not in done][:1],
            "visited": visited,
            "edges": state["edges"] + [[cause, effect] for effect in effects],
            "history": (state["history"] + finding).strip(),
            "notes": state["notes"] + [note.model_dump() for note in draft.notes],
        }

    def compact(self, state: DiscoveryState) -> DiscoveryState:
        """Shorten the history to half the limit, so that it is not compacted at every step."""
        view = HistoryView(state["history"], (self.context_chars or 0) // 2)
        context = subcontext(self.context, f"compact/{len(state['visited'])}")
        return {"history": self.compactor(view, context)}

    def finish(self, state: DiscoveryState) -> DiscoveryState:
        """Drop dead ends, and join what was left without a cause or a path."""
        draft = SkeletonDraft(self.problem, state["nodes"], state["edges"])
        causes = draft.complete(self.data.system.parents if self.problem.causes is None else {})
        return {"causes": causes, "notes": state["notes"] + [n.model_dump() for n in draft.notes]}

    def after_insert(self, state: DiscoveryState) -> Literal["expand", "compact", "finish"]:
        """Continue until the queue is empty."""
        if not state["queue"]:
            return "finish"
        return "compact" if len(state["history"]) > (self.context_chars or 0) else "expand"

    def _from_roles(self) -> DiscoveryState:
        system = self.data.system
        internals = self.extractor(system, subcontext(self.context, "extract"))
        named = [internal for internal in internals if not internal.effect]
        surplus = named[MAX_INTERNAL_VARIABLES:]
        accepted = [internal for internal in internals if internal not in surplus]
        reason = f"a model may name at most {MAX_INTERNAL_VARIABLES} internal variables"
        return {
            "nodes": {**system.outputs, **{node.name: node.description for node in accepted}},
            "fixed_edges": [[cause, node.name] for node in accepted for cause in node.causes]
            + [[node.name, node.effect] for node in accepted if node.effect],
            "settled": [node.name for node in accepted if node.effect],
            "notes": [
                EdgeNote(action="dropped", cause=node.name, reason=reason).model_dump()
                for node in surplus
            ],
        }

    def _from_table(self) -> DiscoveryState:
        problem, inputs = self.problem, list(self.problem.space.variables)
        table = problem.causes or {}
        fixed_edges = [
            [skeleton_node(c, inputs), skeleton_node(e, inputs)] for e in table for c in table[e]
        ]
        known = {*table, *problem.outputs, *self.data.recorded}
        names = [*problem.targets, *(name for edge in fixed_edges for name in edge)]
        return {
            "nodes": {n: problem.outputs.get(n, "") for n in names if n in known - {*inputs}},
            "fixed_edges": fixed_edges,
            "settled": inputs + names,
            "notes": [
                _rejection(cause, effect, _OBJECTIVE_AS_CAUSE).model_dump()
                for cause, effect in fixed_edges
                if cause == problem.output
            ],
        }


WORKFLOW = Workflow(
    DiscoveryState,
    DiscoveryNodes.extract,
    {
        DiscoveryNodes.extract: DiscoveryNodes.expand,
        DiscoveryNodes.expand: DiscoveryNodes.insert,
        DiscoveryNodes.insert: DiscoveryNodes.after_insert,
        DiscoveryNodes.compact: DiscoveryNodes.expand,
        DiscoveryNodes.finish: None,
    },
)


def discovery_start(nodes: DiscoveryNodes) -> GraphStart:
    """Return how the workflow starts."""
    return GraphStart(nodes, {"notes": []}, 3 * _most_nodes(nodes.problem, nodes.data) + 3)


def run_discovery(nodes: DiscoveryNodes) -> Json:
    """Run the graph, and return its last `DiscoveryState`."""
    return WORKFLOW.invoke(*discovery_start(nodes))


def discover(
    problem: Problem,
    results: Sequence[Result],
    client: ModelClient | None,
    records: Records,
    context: CallContext,
    roles: UserRoles | None = None,
) -> Skeleton:
    """Return the problem's skeleton: from its `causes`, or else from the roles or the data.

    Raise RunPaused at a cap or an outage. Call it again with the same arguments to continue.
    """
    nodes = discovery_nodes(problem, results, client, records, context, roles or UserRoles())
    return found_skeleton(nodes, run_discovery(nodes), records)


def discovery_nodes(
    problem: Problem,
    results: Sequence[Result],
    client: ModelClient | None,
    records: Records,
    context: CallContext,
    roles: UserRoles,
) -> DiscoveryNodes:
    """Return the nodes, with each role in the user's form, or else the model's or the rule's."""
    nodes = DiscoveryNodes(problem, DiscoveryData(problem, results, context.seed), context)
    if problem.causes is not None:
        return replace(nodes, source="study")
    if client:
        nodes = DiscoveryNodes(
            problem,
            nodes.data,
            context,
            WithFallback(EXTRACTOR_ROLE, extract_by_model, extract_by_rule, client, records),
            WithFallback(
                CAUSE_FINDER_ROLE, find_effects_by_model, find_effects_by_rule, client, records
            ),
            WithFallback(
                HISTORY_COMPACTOR_ROLE, compact_by_model, compact_by_rule, client, records
            ),
            client.settings.context_chars,
            client.name,
        )
    if finder := roles.form(CAUSE_FINDER, records):
        # The rule's internal variables come with their edges, which would overrule the finder's.
        extractor = nodes.extractor if client else lambda view, context: []
        context_chars, source = nodes.context_chars or sys.maxsize, roles.labels[CAUSE_FINDER.name]
        nodes = replace(
            nodes, extractor=extractor, finder=finder, context_chars=context_chars, source=source
        )
    return replace(nodes, extractor=roles.form(VARIABLE_EXTRACTOR, records) or nodes.extractor)


def found_skeleton(nodes: DiscoveryNodes, state: Json, records: Records) -> Skeleton:
    """Return the skeleton in the graph's last state."""
    problem, source, key = nodes.problem, nodes.source, nodes.context.key
    asked = [step for step, name in enumerate(state["visited"]) if name not in state["settled"]]
    if asked and all(records.get("fallback", f"{key}/expand/{step}") for step in asked):
        source = "rules"
    inputs = {name: variable.description for name, variable in problem.space.variables.items()}
    descriptions = inputs | {name: state["nodes"][name] for name in state["causes"]}
    return Skeleton(
        inputs=list(inputs),
        objective=problem.output,
        causes=state["causes"],
        descriptions={name: text for name, text in descriptions.items() if text},
        source=source,
        notes=state["notes"],
    )


def estimate_discovery_calls(problem: Problem, results: Sequence[Result]) -> int:
    """Return the typical number of model calls: one to extract, and one per expanded node."""
    if problem.causes is not None:
        return 0
    outputs = DiscoveryData(problem, results, seed=0).outputs
    return len(problem.space.variables) + len(outputs) + MAX_INTERNAL_VARIABLES // 2


def _most_nodes(problem: Problem, data: DiscoveryData) -> int:
    """Return an upper bound on the number of nodes, each of which is expanded at most once."""
    inputs = len(problem.space.variables)
    in_table = sum(1 + len(causes) for causes in (problem.causes or {}).values())
    latent = len(problem.targets) * (inputs + 1)
    return inputs + len(data.outputs) + in_table + max(MAX_INTERNAL_VARIABLES, latent)


def _rejection(cause: str, effect: str, reason: str) -> EdgeNote:
    return EdgeNote(action="rejected", cause=cause, effect=effect, reason=reason)
