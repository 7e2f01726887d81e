"""Renders the dashboard's templates, which can include the report's and use its filters."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any
from urllib.parse import urlencode

from jinja2 import ChoiceLoader, Environment, PackageLoader, PrefixLoader
from starlette.requests import Request
from starlette.responses import HTMLResponse

from simwright.dashboard.table import cell_text
from simwright.report.page import templates, templates_of
from simwright.runtime.run import Run


def render(
    request: Request, template: str, values: Mapping[str, Any], run: Run | None = None
) -> HTMLResponse:
    """Return a page, or a part of one. A template of the `run`'s own kind can be included in it."""
    environment = _with_own_templates(templates_of(run) if run else templates())
    shared = {"fields": request.query_params, "link": partial(_link, request), "address": address}
    text = environment.get_template(f"dashboard/{template}").render(shared | dict(values))
    # Text from a model may hold half of a character.
    return HTMLResponse(text.encode(errors="replace"))


def address(page: str, /, **fields: object) -> str:
    """Return a page's address. All pages are in one folder, so it need not hold the token."""
    query = urlencode(
        {k: v for k, v in fields.items() if v is not None}, True, "/", errors="replace"
    )
    return f"./{page}?{query}" if query else f"./{page}"


def _link(request: Request, page: str = "", /, **changes: object) -> str:
    """Return the address of this page, or of another, with some of its fields changed."""
    given = request.query_params
    fields = {name: given.getlist(name) for name in given if name != "seen"}
    return address(page or request.url.path.rpartition("/")[2], **(fields | changes))


@lru_cache(maxsize=16)
def _with_own_templates(report: Environment) -> Environment:
    assert report.loader, "the report has templates"
    own = PrefixLoader({"dashboard": PackageLoader("simwright.dashboard", ".")})
    environment = report.overlay(loader=ChoiceLoader([own, report.loader]), auto_reload=False)
    environment.filters = report.filters | {"cell": cell_text}
    return environment
