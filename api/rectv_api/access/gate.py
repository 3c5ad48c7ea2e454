"""The gate. It is middleware, so a new route starts closed and no body is read without a key."""

from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Receive, Scope, Send

from rectv_api.access.roles import objection
from rectv_api.access.users import User
from rectv_api.context import Context
from rectv_api.http.middleware import route_path
from rectv_api.http.problems import problem

_OPEN_PATHS = {"/", "/healthz", "/openapi.json", "/docs"}


def cookie_name(request: HTTPConnection) -> str:
    """Browsers share a host's cookies among its ports, and each port may be another service."""
    port = request.headers.get("host", "").rpartition(":")[2]
    return f"rectv_{port}" if port.isascii() and port.isdigit() else "rectv"


def bearer_key(request: HTTPConnection) -> str | None:
    """Other schemes are left alone: a proxy in front may ask for a password of its own."""
    scheme, _, key = request.headers.get("authorization", "").partition(" ")
    return key.strip() if scheme.lower() == "bearer" else None


async def identify(request: HTTPConnection) -> User | None:
    context: Context = request.state.context
    if (key := bearer_key(request)) is not None:
        return await context.identifying.run(context.users.with_key, key)
    if cookie := request.cookies.get(cookie_name(request)):
        return await context.identifying.run(context.users.with_cookie, cookie)
    return None


class RequireUser:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = self._app
        if scope["type"] == "http" and not _is_open(route_path(scope)):
            request = HTTPConnection(scope)
            if (user := await identify(request)) is None:
                detail = "The key is missing, wrong or revoked. Send `Authorization: Bearer KEY`."
                answer = problem(401, detail, headers={"WWW-Authenticate": "Bearer"})
            elif _may_be_forged(request):
                answer = problem(403, "A change made by cookie needs `X-Requested-With: rectv`.")
            elif reason := objection(user.role, scope["method"], route_path(scope)):
                answer = problem(403, reason)
            else:
                request.state.user = user
        await answer(scope, receive, send)


def _is_open(path: str) -> bool:
    """A link has its own secret in its path."""
    return path in _OPEN_PATHS or path.startswith(("/page/", "/docs/", "/links/"))


def _may_be_forged(request: HTTPConnection) -> bool:
    """Another origin's page cannot add a header without a CORS grant, and we make none."""
    return (
        request.scope["method"] not in ("GET", "HEAD")
        and bearer_key(request) is None
        and request.headers.get("x-requested-with") != "rectv"
    )
