"""Middleware round every request: the path prefix, safe headers, and care for bodies."""

from contextlib import suppress

import anyio
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rectv_core.common.resources import size_in_words

CONTENT_POLICY = (
    "default-src 'self'; img-src 'self' blob:; object-src 'none'; base-uri 'none'; "
    "frame-ancestors 'none'; form-action 'self'"
)
_SAFE_HEADERS = {
    "Cache-Control": "private, no-cache",
    "Content-Security-Policy": CONTENT_POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

_MOST_DISCARDED_BYTES = 2**30
_SILENT_SECONDS = 5


def route_path(scope: Scope) -> str:
    """The request's path, less the prefix."""
    return scope["path"].removeprefix(scope.get("root_path", ""))


class PathPrefix:
    """Serve under a prefix, whether or not the proxy takes it off the paths that it passes on."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = self._app
        if scope["type"] == "http" and self._prefix:
            path = scope["path"]
            if path == self._prefix:  # the page's relative URLs need the slash
                answer = RedirectResponse(f"{self._prefix}/")
            elif not path.startswith(f"{self._prefix}/"):
                path = self._prefix + path
            scope = {**scope, "path": path, "root_path": self._prefix}
        await answer(scope, receive, send)


class SafeHeaders:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _SAFE_HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        await self._app(scope, receive, send_with_headers)


class BodyLimit:
    """Unlike Starlette's own, this refuses with a problem document that states the limit."""

    def __init__(self, app: ASGIApp, most: int) -> None:
        self._app = app
        self._most = most

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Only uploads are patched. They stream to disk, and have limits of their own.
        if scope["type"] == "http" and scope["method"] != "PATCH":
            receive = self._limited(receive, int(Headers(scope=scope).get("content-length", 0)))
        await self._app(scope, receive, send)

    def _limited(self, receive: Receive, declared: int) -> Receive:
        received = 0

        async def receive_within_limit() -> Message:
            nonlocal received
            self._require_within(declared)
            message = await receive()
            received += len(message.get("body", b""))
            self._require_within(received)
            return message

        return receive_within_limit

    def _require_within(self, size: int) -> None:
        if size > self._most:
            raise HTTPException(
                413,
                f"The request's body is over the limit of {size_in_words(self._most)}. "
                "Send a scan as an upload, and name a file for a long list of angles.",
            )


class HearOut:
    """Read the rest of an upload's piece before refusing it.

    A proxy that is still sending when the answer comes may drop it, and report 502 instead.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] != "PATCH":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        coming = "expect" not in headers  # else its sender waits to be asked for it

        async def receive_and_note() -> Message:
            nonlocal coming
            message = await receive()
            coming = message.get("more_body", False)
            return message

        async def send_once_heard(message: Message) -> None:
            refused, left = message.get("status", 0) >= 400, _MOST_DISCARDED_BYTES
            with suppress(TimeoutError):
                while refused and coming and left > 0:
                    with anyio.fail_after(_SILENT_SECONDS):
                        left -= len((await receive_and_note()).get("body", b""))
            await send(message)

        return await self._app(scope, receive_and_note, send_once_heard)
