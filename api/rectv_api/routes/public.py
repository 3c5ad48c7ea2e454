"""What needs no key: the health check and the page."""

import base64
import hashlib
import re
from importlib.resources import files

from fastapi import APIRouter
from fastapi.responses import HTMLResponse

from rectv_api.dependencies import Service
from rectv_jobs.errors import BrokerError

router = APIRouter(tags=["service"])


def _content_policy(page: str) -> str:
    """Allow the page's own script and style, by their hashes, and calls to this server alone."""
    rules = ["default-src 'none'", "connect-src 'self'", "img-src blob: data:"]
    rules += ["base-uri 'none'", "form-action 'none'", "frame-ancestors 'none'"]
    for tag, text in re.findall(r"<(script|style)>(.*?)</\1>", page, re.DOTALL):
        digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
        rules.append(f"{tag}-src 'sha256-{digest}'")
    return "; ".join(rules)


_PAGE = (files("rectv_api") / "page.html").read_text("utf-8")


@router.get("/healthz")
def check_health(service: Service) -> dict[str, str]:
    """200 when the API and its broker both answer."""
    if not service.healthy():
        raise BrokerError("see the server's log")
    return {"status": "ok"}


@router.get("/", include_in_schema=False)
async def show_page() -> HTMLResponse:
    return HTMLResponse(_PAGE, headers={"Content-Security-Policy": _content_policy(_PAGE)})
