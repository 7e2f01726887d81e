"""An OpenAI-compatible server on 127.0.0.1 that says what a test tells it to.

    with ScriptedServer([rate_limited(), {"answer": 1}]) as server:
        client = ModelClient(server.settings(), records)

The script is a list of replies, or a function from a request's body to a reply. A reply is text,
a dict to be sent as JSON text, or a `Response` from one of the functions below. A completion
is sent as server-sent events if the request asks for a stream, unless `streams` is false.
The same script also answers Anthropic's and Ollama's clients, at their own paths.
"""

import json
import socket
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from simwright.core.model_settings import ModelSettings
from support.provider_formats import TRANSLATIONS


@dataclass(frozen=True)
class Response:
    body: dict | str
    status: int = 200
    headers: dict = field(default_factory=dict)
    seconds_per_byte: float = 0.0
    content_type: str = "text/html"
    bytes_lost: int = 0


def completion(content, finish_reason="stop", usage=(10, 5)):
    text = json.dumps(content) if isinstance(content, dict) else content
    message = {"role": "assistant", "content": text}
    body = {
        "id": "scripted",
        "object": "chat.completion",
        "model": "scripted",
        "choices": [{"index": 0, "message": message, "finish_reason": finish_reason}],
    }
    if usage:
        body["usage"] = {
            "prompt_tokens": usage[0],
            "completion_tokens": usage[1],
            "total_tokens": sum(usage),
        }
    return Response(body)


def tool_calls(*calls, content=None, as_text=True):
    """Native calls, each a name and its arguments. Arguments that are text are sent as they are."""
    reply = completion(content, finish_reason="tool_calls")
    reply.body["choices"][0]["message"]["tool_calls"] = [
        {
            "id": f"call_{number}",
            "type": "function",
            "function": {
                "name": name,
                "arguments": json.dumps(given) if as_text and isinstance(given, dict) else given,
            },
        }
        for number, (name, given) in enumerate(calls)
    ]
    return reply


def events(response, piece=5):
    """A completion as a stream, with its words and arguments a few characters at a time."""
    (choice,) = response.body["choices"]

    def pieces(text):
        if not isinstance(text, str):
            return [text]
        return [text[start : start + piece] for start in range(0, len(text), piece)]

    deltas = [{"role": "assistant"}]
    deltas += [{"content": text} for text in pieces(choice["message"]["content"] or "")]
    for index, call in enumerate(choice["message"].get("tool_calls", [])):
        parts = [call | {"function": {"name": call["function"]["name"]}}]
        parts += [{"function": {"arguments": p}} for p in pieces(call["function"]["arguments"])]
        deltas += [{"tool_calls": [part | {"index": index}]} for part in parts]
    chunks = [{"choices": [{"index": 0, "delta": delta}]} for delta in deltas]
    chunks.append({"choices": [{"delta": {}, "finish_reason": choice["finish_reason"]}]})
    chunks.append({"choices": [], "usage": response.body.get("usage")})
    text = "".join(f"data: {data}\n\n" for data in [*map(json.dumps, chunks), "[DONE]"])
    return replace(response, body=text, content_type="text/event-stream")


def dropped(content):
    """A stream whose connection is lost halfway."""
    response = events(completion(content))
    return replace(response, bytes_lost=len(response.body) // 2)


def tools_rejected():
    return error(400, "This model does not support tools")


def error(status, message, code=None, headers=None):
    return Response({"error": {"message": message, "code": code}}, status, headers or {})


def rate_limited(retry_after=0):
    return error(429, "Too many requests", headers={"Retry-After": str(retry_after)})


def server_error():
    return error(500, "Something broke")


def unauthorised(message="Wrong key"):
    return error(401, message, "invalid_api_key")


def insufficient_quota():
    return error(429, "No credit is left", "insufficient_quota")


def error_with_status_200():
    return error(200, "The upstream provider failed")


def empty_choices():
    return Response(completion("").body | {"choices": []})


def missing_usage(content):
    return completion(content, usage=None)


def trickle(content, seconds_per_byte=0.05):
    return replace(completion(content), seconds_per_byte=seconds_per_byte)


def cut_reply(content):
    return completion(content, finish_reason="length")


def schema_rejected():
    return error(400, "response_format of type json_schema is unavailable")


def prompt_too_long():
    return error(400, "The request exceeds the available context size", "context_length_exceeded")


def prompt_of(body):
    return body["messages"][-1]["content"]


def schema_of(body):
    """The name of the reply's pydantic class, or None if no schema was sent."""
    return body.get("response_format", {}).get("json_schema", {}).get("name")


class ScriptedServer:
    """`requests` holds each request's body, and `headers` its headers, in lower case.

    Each connection has a thread, so a script may block. Replies wait `delay` seconds.
    `most_in_flight` is the most requests that waited at once, and `connections` counts all made.
    """

    def __init__(self, script, delay=0.0, streams=True, path="/v1/chat/completions"):
        self.streams, self.path = streams, path
        self.script = script if callable(script) else list(script)
        self.requests, self.headers = [], []
        self.delay, self.stopping = delay, threading.Event()
        self.in_flight = self.most_in_flight = self.connections = 0
        self.open_sockets = set()
        self._lock = threading.Lock()

    def __enter__(self):
        self._http = _Server(("127.0.0.1", 0), _Handler)
        self._http.scripted = self
        self.url = f"http://127.0.0.1:{self._http.server_port}/v1"
        self._thread = threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self.stopping.set()
        self._http.shutdown()
        self._http.server_close()
        # A server that has stopped must not go on answering on connections that were kept alive.
        for connection in self.open_sockets.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self._thread.join()

    def settings(self, **changes):
        given = {"name": "scripted", "base_url": self.url, "retry_wait": 0}
        return ModelSettings(**given | changes)

    def respond(self, body, headers):
        with self._lock:
            self.requests.append(body)
            self.headers.append({name.lower(): value for name, value in headers.items()})
            self.in_flight += 1
            self.most_in_flight = max(self.most_in_flight, self.in_flight)
            if not callable(self.script):
                reply = self.script.pop(0) if self.script else error(400, "The script has run out")
        try:
            if callable(self.script):
                reply = self.script(body)
            self.stopping.wait(self.delay)
        finally:
            with self._lock:
                self.in_flight -= 1
        response = reply if isinstance(reply, Response) else completion(reply)
        whole = isinstance(response.body, dict) and response.body.get("choices")
        return events(response) if whole and self.streams and body.get("stream") else response

    @contextmanager
    def connected(self, connection):
        with self._lock:
            self.connections += 1
            self.open_sockets.add(connection)
        try:
            yield
        finally:
            self.open_sockets.discard(connection)


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        # A client that has reached its deadline, or was closed, hangs up.
        with self.server.scripted.connected(self.connection), suppress(ConnectionError):
            super().handle()

    def do_POST(self):
        scripted = self.server.scripted
        length = int(self.headers["Content-Length"])
        if len(sent := self.rfile.read(length)) < length:
            raise ConnectionAbortedError
        body = json.loads(sent)
        if self.path == scripted.path:
            response = scripted.respond(body, self.headers)
        elif self.path in TRANSLATIONS:
            read, write = TRANSLATIONS[self.path]
            response = scripted.respond(read(body), self.headers)
            response = replace(response, body=write(response.body))
        else:
            response = error(404, f"Nothing at {self.path}")
        is_json = isinstance(response.body, dict)
        payload = (json.dumps(response.body) if is_json else response.body).encode()
        self.send_response(response.status)
        self.send_header("Content-Type", "application/json" if is_json else response.content_type)
        self.send_header("Content-Length", str(len(payload)))
        for name, value in response.headers.items():
            self.send_header(name, value)
        self.end_headers()
        if response.bytes_lost:
            payload, self.close_connection = payload[: -response.bytes_lost], True
        step = 1 if response.seconds_per_byte else max(1, len(payload))
        for start in range(0, len(payload), step):
            self.wfile.write(payload[start : start + step])
            if scripted.stopping.wait(response.seconds_per_byte):
                break

    def log_message(self, *arguments):
        """Keep the tests' output clean."""
