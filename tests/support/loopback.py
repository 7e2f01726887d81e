"""A guard that refuses, and notes, any use of a network address other than 127.0.0.1.

As a script, `loopback.py LOG MODULE ARGUMENTS...` runs a module under the guard.
"""

import runpy
import sys
from pathlib import Path


def stay_on_loopback(log: Path) -> None:
    def hook(event, arguments):
        if event in ("socket.connect", "socket.bind", "socket.sendto"):
            address = arguments[1]
            host = address[0] if isinstance(address, tuple) else "127.0.0.1"
        elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
            host = arguments[0]
        else:
            return
        if host != "127.0.0.1":
            with log.open("a") as file:
                print(event, repr(host), file=file)
            raise PermissionError(f"{event} {host!r} is not on 127.0.0.1")

    sys.addaudithook(hook)


if __name__ == "__main__":
    stay_on_loopback(Path(sys.argv[1]))
    del sys.argv[:2]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
