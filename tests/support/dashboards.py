"""A dashboard in a thread of the tests' own process, and a plain client for it."""

import html
import http.client
import re
import shutil
import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode, urlsplit

from simwright.dashboard.server import DashboardServer

STORED = Path(__file__).parents[1] / "fixtures/format-1"


def copy_stored(folder, *kinds):
    """Copy in the first release's studies and runs of some kinds."""
    for kind in kinds:
        shutil.copytree(STORED / kind, folder / kind)


@dataclass
class Reply:
    status: int
    headers: object
    body: str

    @property
    def text(self):
        """The words of the page."""
        return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", self.body)).split())

    @property
    def consent(self):
        """The address to which the page's button would send the user's yes."""
        return html.unescape(re.search(r'method="post" action="\./([^"]*)"', self.body)[1])


@dataclass
class Client:
    server: DashboardServer

    def url(self, page="", /, **fields):
        return self.server.address + page + (f"?{urlencode(fields, doseq=True)}" if fields else "")

    def get(self, page="", /, **fields):
        return self.send("GET", self.path(self.url(page, **fields)))

    def post(self, page, **headers):
        return self.send("POST", self.path(self.url(page)), headers)

    @staticmethod
    def path(url):
        return "/" + url.split("/", 3)[3]

    def send(self, method, path, headers=()):
        port = urlsplit(self.server.address).port
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=90)) as connection:
            connection.request(method, path, headers=dict(headers))
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read().decode())


@contextmanager
def dashboard_of(folder):
    server = DashboardServer(folder, 0)
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        yield Client(server)
    finally:
        server.stop()
        thread.join()
