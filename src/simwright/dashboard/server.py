"""Serves the dashboard on 127.0.0.1, to a browser that has its secret address and to no other.

The token is the first part of every path. A cookie would also be sent to every other server on this
machine, since cookies do not tell ports apart.
"""

import contextlib
import re
import secrets
import socket
import webbrowser
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.routing import Mount
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from simwright.core.errors import InputError
from simwright.dashboard.pages import CONTENT_POLICY, Pages
from simwright.graphs.toolbox.background import in_background

HOST = "127.0.0.1"
# Any port is accepted, since an SSH tunnel may change it.
_LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?")
_RESPONSE_HEADERS = {
    "Content-Security-Policy": CONTENT_POLICY,
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
# How long a page that is still being drawn may hold up Ctrl-C.
_SHUTDOWN_SECONDS = 2


class AccessGuard:
    """Passes on only the requests that carry the `token` and come from the dashboard's own pages.

    Other users of the machine can read the command line that starts a browser. So that gets the
    `launch_token`, which redirects to the real address once.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self.token = app, token
        self.launch_token: str | None = secrets.token_urlsafe(24)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer one request."""

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _RESPONSE_HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        own_response = None if scope["type"] == "lifespan" else self._intercept(scope)
        await (own_response or self._app)(scope, receive, send_with_headers)

    def _intercept(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        host, origin = headers.get("host", ""), headers.get("origin")
        if not _LOCAL_HOST.fullmatch(host) or origin not in (None, f"http://{host}"):
            return PlainTextResponse(f"The dashboard answers only its own pages on {HOST}.", 403)
        given = scope["path"].removeprefix("/").partition("/")[0].encode(errors="replace")
        if secrets.compare_digest(given, self.token.encode()):
            return None
        if self.launch_token and secrets.compare_digest(given, self.launch_token.encode()):
            self.launch_token = None
            return RedirectResponse(f"/{self.token}/", 303)
        return PlainTextResponse(
            "Open the whole address that `simwright dashboard` printed. It is new at each start.",
            403,
        )


class DashboardServer:
    """The dashboard of a folder. It listens from the start, and answers once it is `run`."""

    def __init__(self, folder: Path, port: int) -> None:
        self.folder = folder
        pages, token = Pages(folder), secrets.token_urlsafe(24)
        try:
            self._socket = socket.create_server((HOST, port))
        except OSError as error:
            cause = (error.strerror or str(error)).partition(" (")[0]
            raise InputError(
                f"Port {port} cannot be used: {cause}. Give another, or --port 0 for any free one."
            ) from None

        @contextlib.asynccontextmanager
        async def lifespan(app: Starlette) -> AsyncIterator[None]:
            yield
            pages.close()

        app = Starlette(routes=[Mount(f"/{token}", routes=pages.routes())], lifespan=lifespan)
        self._guard = AccessGuard(app, token)
        self._origin = f"http://{HOST}:{self._socket.getsockname()[1]}"
        self.address = f"{self._origin}/{token}/"
        self._server = uvicorn.Server(
            uvicorn.Config(
                self._guard,
                interface="asgi3",
                ws="none",
                log_level="warning",
                access_log=False,
                proxy_headers=False,
                server_header=False,
                timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
            )
        )

    def open_browser(self, open_address: Callable[[str], object] = webbrowser.open) -> None:
        """Show the dashboard in the user's browser, without waiting for that."""
        address = f"{self._origin}/{self._guard.launch_token}/"
        in_background(lambda: open_address(address))

    def run(self) -> None:
        """Answer requests until Ctrl-C or `stop`. Runs that it has started are then paused."""
        with self._socket, contextlib.suppress(KeyboardInterrupt):
            self._server.run([self._socket])

    def stop(self) -> None:
        """Make `run` return soon. Any thread may call this."""
        self._server.should_exit = True
