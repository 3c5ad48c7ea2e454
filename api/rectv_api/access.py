"""Who may call what."""

import hmac

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from rectv_api.problems import problem

OPEN_PATHS = {"/", "/healthz", "/openapi.json"}


class RequireKey:
    """Middleware, so that a new route starts closed and no body is read without the key."""

    def __init__(self, app: ASGIApp, key: str) -> None:
        self._app = app
        self._key = key.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or scope["path"] in OPEN_PATHS or self._admits(scope):
            await self._app(scope, receive, send)
            return
        detail = "The key is missing or wrong. Send the header `Authorization: Bearer KEY`."
        await problem(401, detail, headers={"WWW-Authenticate": "Bearer"})(scope, receive, send)

    def _admits(self, scope: Scope) -> bool:
        scheme, _, key = Headers(scope=scope).get("authorization", "").partition(" ")
        offered = key.strip().encode("latin-1")
        return scheme.lower() == "bearer" and hmac.compare_digest(offered, self._key)
