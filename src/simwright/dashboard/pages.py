"""The dashboard's pages, and the parts of them that its script asks for again and again.

Each is a method that returns the values of the template with its name. Only `take_action` changes
anything, and only a POST reaches it.
"""

import io
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from simwright.core.errors import InputError
from simwright.core.usage import format_cost
from simwright.dashboard import what_if
from simwright.dashboard.actions import TITLES, Actions, suggested_count
from simwright.dashboard.rendering import address, render
from simwright.dashboard.status import Summary, describe_error
from simwright.dashboard.table import TESTS, Filter
from simwright.dashboard.trade_off import trade_off
from simwright.dashboard.watched_runs import MAX_OPEN_RUNS, WatchedRun, WatchedRuns
from simwright.dashboard.workflow_diagram import lay_out_workflow
from simwright.graphs.toolbox.workspace import Workspace
from simwright.report import figures
from simwright.report import page as run_report
from simwright.report.comparison import Comparison
from simwright.report.experiments import page as experiment_report
from simwright.report.presenter import presenter_of
from simwright.runtime.activity import read_activity
from simwright.runtime.experiments.results import read_result

CONTENT_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
ACTIVE_STATES = ("starting", "running", "pausing")
Values = dict[str, Any]


@dataclass(frozen=True)
class Visit:
    """A request about one run, with the run's summary and its `state` at that moment."""

    request: Request
    watched: WatchedRun
    summary: Summary
    state: str

    @property
    def fields(self) -> QueryParams:
        """The fields of the request's address."""
        return self.request.query_params

    @property
    def tabs(self) -> dict[str, str]:
        """The address of each of the run's pages, by its title."""
        at, run = partial(address, run=self.watched.name), self.summary.run
        tabs = {"Overview": at("overview")}
        if run is None:
            return tabs | {"Replies": at("replies"), "Report": at("report")}
        if run.kind.models_designs():
            tabs |= {"Effects": at("effects"), "What if": at("what-if")}
        tabs[f"{run.unit.capitalize()}s"] = at("table")
        tabs |= {
            view.title: at("view", view=key) for key, view in presenter_of(run).views().items()
        }
        return tabs | {"Report": at("report")}

    def render(self, template: str, values: Values, status: int = 200) -> Response:
        """Render a template, which is also given this visit."""
        shared, run = {"visit": self, "standing": self.summary}, self.summary.run
        response = render(self.request, f"{template}.jinja", shared | values, run)
        response.status_code = status
        return response


class Pages:
    """The pages of one folder."""

    def __init__(self, folder: Path) -> None:
        self._workspace = Workspace(folder)
        self._runs, self._actions = WatchedRuns(self._workspace), Actions(self._workspace)
        # Models are fitted and charts are drawn one at a time, which leaves the other cores to the
        # runs. The list and a run's status never wait for this.
        self._drawing = threading.Lock()

    def close(self) -> None:
        """Pause the runs that were continued from here."""
        self._actions.close()

    def routes(self) -> list[Route]:
        """Return the route of each page. A method `what_if` has the address `what-if`."""
        quick = (self.overview, self.status, self.effects, self.table, self.action, self.quote)
        slow = (self.what_if, self.prediction, self.view, self.replies, self.report, self.export)
        changing = (self.progress, self.figures, self.rows)
        pages: dict[str, Callable[[Visit], Any]] = {page.__name__: page for page in quick}
        pages |= {page.__name__: partial(self._in_turn, page) for page in slow}
        pages |= {page.__name__: partial(self._if_changed, page) for page in changing}
        return [
            Route("/", partial(self.runs, template="runs.jinja")),
            Route("/list", partial(self.runs, template="list.jinja")),
            Route("/compare", self.compare),
            Route("/dashboard.css", _style_sheet),
            Route("/dashboard.js", _script),
            Route("/action", partial(self._answer, "action", self.take_action), methods=["POST"]),
            *(
                Route(f"/{name.replace('_', '-')}", partial(self._answer, name, page))
                for name, page in pages.items()
            ),
        ]

    # The folder

    def runs(self, request: Request, template: str) -> Response:
        """List the runs, with those that are running first and then the last changed."""
        visits = [self._visit(request, watched) for watched in self._runs.all()]
        visits.sort(
            key=lambda v: (
                -math.inf if v.state in ACTIVE_STATES else -v.watched.changed,
                v.watched.name,
            )
        )
        return render(request, template, {"visits": visits, "folder": self._workspace.folder})

    def compare(self, request: Request) -> Response:
        """Show some runs side by side."""
        names = [*dict.fromkeys(filter(None, request.query_params.getlist("run")))]
        choices = sorted(watched.name for watched in self._runs.all() if watched.summary().run)
        values: Values = {"names": names, "choices": choices, "comparison": None, "error": ""}
        if unknown := [name for name in names if name not in choices]:
            values["error"] = f"{unknown[0]:.200} is not a run that can be compared."
        elif not 2 <= len(names) <= MAX_OPEN_RUNS:
            values["error"] = f"Choose from 2 to {MAX_OPEN_RUNS} different runs."
        else:
            try:
                with self._drawing:
                    runs = [*filter(None, map(self._runs.open, names))]
                    running = [watched.name for watched in runs if watched.is_running]
                    analyses = {watched.name: watched.snapshot().analysis for watched in runs}
                    values["comparison"] = Comparison(analyses, running).html()
            except Exception as error:  # noqa: BLE001 - a journal may be damaged anywhere
                values["error"] = describe_error(error)
        return render(request, "compare.jinja", values)

    # Watching a run

    def overview(self, visit: Visit) -> Values:
        """Show the status at once. The script then adds the progress."""
        return self.status(visit)

    def status(self, visit: Visit) -> Values:
        """Return all of the overview that is quick to work out."""
        details, activity = visit.watched.details(), read_activity(visit.watched.folder)
        is_active = visit.state in ACTIVE_STATES
        cost = details.usage.cost
        offered = self._actions.offered(visit.watched, visit.summary, visit.state)
        return {
            "details": details,
            "activity": activity,
            "is_active": is_active,
            "graph": lay_out_workflow(activity.graph) if activity.graph else None,
            "seconds_left": visit.summary.seconds_left(activity.pace) if is_active else None,
            "cost": None if cost is None else format_cost(cost),
            "actions": {action: TITLES[action] for action in offered},
            "error": self._actions.error(visit.watched),
        }

    def progress(self, visit: Visit) -> Values:
        """Draw a run's results so far, or list the standings of an experiment."""
        if visit.summary.run is None:
            return _experiment_values(visit) | {"is_running": True}
        analysis = (snapshot := visit.watched.snapshot()).analysis
        # With several objectives, progress is the front moving outwards.
        available = figures.available(analysis)
        shown = next((name for name in ("front", "progress") if name in available), None)
        has_leader = not analysis.answer.design and len(analysis.problem.objectives) == 1
        return {
            "chart": figures.html(analysis, shown) if shown else None,
            "analysis": analysis,
            "methods": snapshot.presenter.method_lines(analysis.answer),
            "leader": analysis.predict({}) if has_leader and analysis.can_model() else None,
        }

    # Questioning a run

    def effects(self, visit: Visit) -> Values:
        """Show the page at once. The script then adds its figures."""
        return {}

    def figures(self, visit: Visit) -> Values:
        """Draw the importance and the effects for one output, the trade-off and the skeleton."""
        analysis = visit.watched.snapshot().analysis
        chosen, available = visit.fields.get("output") or None, figures.available(analysis)
        output = analysis.named(chosen)
        drawn: Values = {
            name: figures.html(analysis, name)
            for name in ("front", "skeleton")
            if name in available
        }
        if analysis.can_model(output):
            drawn |= {name: figures.html(analysis, name, output) for name in figures.OF_ANY_OUTPUT}
        against = None if "front" in drawn else trade_off(analysis, [output, *analysis.outputs])
        return {"analysis": analysis, "output": output, "drawn": drawn, "trade_off": against}

    def what_if(self, visit: Visit) -> Values:
        """Show a control for each variable, with the predictions at the pick."""
        analysis = visit.watched.snapshot().analysis
        values = {"controls": what_if.controls(analysis), "analysis": analysis}
        return values | {"design": analysis.design, "outcomes": what_if.outcomes(analysis, {})}

    def prediction(self, visit: Visit) -> Values:
        """Predict from the models that the page was opened with, so that a slider is quick."""
        analysis = visit.watched.snapshot(latest=False).analysis
        design = what_if.read_design(analysis, visit.fields)
        outcomes = what_if.outcomes(analysis, design)
        return {"analysis": analysis, "design": design, "outcomes": outcomes}

    def table(self, visit: Visit) -> Values:
        """Show the replications, under a form that adds a filter."""
        return self.rows(visit) | {"tests": TESTS}

    def rows(self, visit: Visit) -> Values:
        """Return one page of the replications that pass the filters. The newest come first."""
        table, fields = visit.watched.snapshot().table, visit.fields
        parts = (fields.getlist(name) for name in Filter._fields)
        filters = [*dict.fromkeys(Filter(*each) for each in zip(*parts, strict=False))]
        sort, descending = fields.get("sort", table.columns[0]), fields.get("order") != "up"
        values: Values = {"columns": table.columns, "filters": filters, "sort": sort, "error": ""}
        try:
            page = table.page(filters, sort, descending=descending, number=_index(fields, "page"))
        except InputError as error:
            page, values["error"] = None, str(error)
        return values | {"page": page, "descending": descending}

    def export(self, visit: Visit) -> Response:
        """Send one of the tables of `simwright export` as a file."""
        tables, stream = visit.watched.snapshot().presenter.tables(), io.StringIO(newline="")
        if (name := visit.fields.get("table") or next(iter(tables))) not in tables:
            raise InputError(f"The run has no table {name!r:.60}. It has: {', '.join(tables)}.")
        tables[name]().write(stream)
        file_name = quote(f"{visit.watched.folder.name}-{name}.csv", errors="replace")
        headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{file_name}"}
        return Response(stream.getvalue().encode(errors="replace"), 200, headers, "text/csv")

    def view(self, visit: Visit) -> Values:
        """Show a page that the run's kind supplies."""
        views = visit.watched.snapshot().presenter.views()
        if (view := views.get(visit.fields.get("view", ""))) is None:
            raise InputError("This run has no such page.")
        return view.values(visit.fields) | {"view": view}

    def replies(self, visit: Visit) -> Values:
        """Show what each of an experiment's contenders replied in one replication of one case."""
        if visit.summary.run:
            raise InputError("Only an experiment has replies to put side by side.")
        place = (_index(visit.fields, name) - 1 for name in ("case", "replication"))
        values = _experiment_values(visit)
        return values | experiment_report.replies(visit.watched.snapshot().journal, values, *place)

    def report(self, visit: Visit) -> Response:
        """Show the report as it would be written now, under the dashboard's tabs."""
        if visit.summary.run is None:
            return visit.render("report", _experiment_values(visit) | {"base": "experiments/page"})
        values = run_report.report_values(visit.watched.snapshot().run, visit.watched.folder)
        response = visit.render("report", values | {"base": "page"})
        own_script = f"script-src 'sha256-{values['script_hash']}'"
        policy = CONTENT_POLICY.replace("script-src 'self'", own_script)
        response.headers["Content-Security-Policy"] = policy
        return response

    # Acting on a run

    def action(self, visit: Visit) -> Values:
        """Show an action's options, its cost, and the button that agrees to it."""
        return self.quote(visit)

    def quote(self, visit: Visit) -> Values:
        """Return an action's cost, or why it cannot be taken."""
        if (action := visit.fields.get("do", "")) not in TITLES:
            raise InputError(f"There is no action {action!r:.40}.")
        form = {"count": str(suggested_count(visit.summary, action)), **visit.fields}
        values: Values = {"action": action, "title": TITLES[action], "form": form, "refusal": ""}
        values["is_possible"] = self._actions.is_possible(visit.watched, action)
        try:
            return values | {"quote": self._actions.quote(visit.watched, action, form), "error": ""}
        except InputError as error:
            return values | {"quote": None, "error": str(error)}

    def take_action(self, visit: Visit) -> Response:
        """Begin the action whose cost the user has agreed to, and go back to the overview."""
        try:
            self._actions.take(visit.watched, visit.fields.get("do", ""), visit.fields)
        except InputError as error:
            values = self.quote(visit)
            refusal = str(error) if values["quote"] else ""
            return visit.render("action", values | {"refusal": refusal}, 409)
        return RedirectResponse(address("overview", run=visit.watched.name), 303)

    # What the pages of a run share

    def _visit(self, request: Request, watched: WatchedRun) -> Visit:
        # In this order, a run that ends in between is not taken for one that has paused.
        is_running, summary = watched.is_running, watched.summary()
        return Visit(request, watched, summary, self._actions.state(watched, summary, is_running))

    def _answer(self, name: str, page: Callable[[Visit], Any], request: Request) -> Response:
        """Find the run and render the page, or else say what is wrong."""
        if (watched := self._runs.open(request.query_params.get("run", ""))) is None:
            return _trouble(request, "There is no such run in this folder.", 404)
        visit = self._visit(request, watched)
        if not visit.summary.is_readable:
            return _trouble(request, f"{watched.title} cannot be read. {visit.summary.message}")
        try:
            return _response(visit, name, page(visit))
        except Exception as error:  # noqa: BLE001 - a journal may be damaged anywhere
            return _trouble(request, describe_error(error), visit=visit)

    def _in_turn(self, page: Callable[[Visit], Any], visit: Visit) -> Response:
        with self._drawing:
            return _response(visit, page.__name__, page(visit))

    def _if_changed(self, page: Callable[[Visit], Any], visit: Visit) -> Response:
        """Answer with no content if the script has `seen` this version of the journal."""
        if (version := visit.watched.version) == visit.fields.get("seen"):
            return Response(status_code=204)
        response = self._in_turn(page, visit)
        response.headers["X-Version"] = version
        return response


def _response(visit: Visit, template: str, content: Values | Response) -> Response:
    return content if isinstance(content, Response) else visit.render(template, content)


def _trouble(
    request: Request, message: str, status: int = 200, visit: Visit | None = None
) -> Response:
    """Show a message in place of a page, or of the part that the script has asked for."""
    is_part = "seen" in request.query_params
    values = {"message": message, "visit": visit}
    response = render(request, "notice.jinja" if is_part else "trouble.jinja", values)
    response.status_code = 200 if is_part else status
    if visit:
        response.headers["X-Version"] = visit.watched.version
    return response


def _experiment_values(visit: Visit) -> Values:
    journal, folder = visit.watched.snapshot().journal, visit.watched.folder
    return experiment_report.report_values(journal, read_result(journal, folder), folder)


def _index(fields: QueryParams, name: str) -> int:
    """Return a field that counts from 1, or 1 if it holds anything else."""
    typed = fields.get(name, "")
    return max(int(typed), 1) if typed.isdecimal() and len(typed) < 13 else 1


def _style_sheet(request: Request) -> Response:
    return Response(render(request, "style.jinja", {}).body, media_type="text/css")


def _script(request: Request) -> Response:
    text = files("simwright.dashboard").joinpath("dashboard.js").read_bytes()
    return Response(text, media_type="text/javascript")
