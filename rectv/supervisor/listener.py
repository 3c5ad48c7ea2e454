"""The API's listening socket."""

import errno
import os
import socket
from urllib.parse import quote

from rectv_core.errors import RectvError
from rectv_jobs.settings import Settings

_LOOPBACK = "127.0.0.1"


def listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK, port))
    except OSError as error:
        reason = os.strerror(error.errno or errno.EIO).lower()
        raise RectvError(
            f"Cannot listen on port {port}: {reason}. Choose another with --port."
        ) from error


def greeting(settings: Settings, listener: socket.socket) -> str:
    """The key rides in the link's fragment, which a browser never sends to a server."""
    host, port = listener.getsockname()
    lines = [f"Open       http://{host}:{port}/#key={quote(settings.operator_key(), safe='')}"]
    lines += [f"Data root  {root}" for root in settings.data_root]
    lines += [f"Home       {settings.home}", "Press Ctrl-C to stop."]
    return "\n".join(lines)
