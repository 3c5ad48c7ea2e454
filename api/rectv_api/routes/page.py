"""The page's own files, which need no key."""

import mimetypes
from pathlib import Path

from fastapi import APIRouter, Request, Response
from starlette.staticfiles import StaticFiles

router = APIRouter(include_in_schema=False)

# A system's own table may give scripts a type that browsers refuse for a module.
mimetypes.add_type("text/javascript", ".js")
_FILES = StaticFiles(directory=Path(__file__).parents[1] / "page", check_dir=False)


@router.api_route("/", methods=["GET", "HEAD"])
async def get_page(request: Request) -> Response:
    return await _FILES.get_response("index.html", request.scope)


@router.api_route("/page/{name:path}", methods=["GET", "HEAD"])
async def get_page_file(name: str, request: Request) -> Response:
    return await _FILES.get_response(name, request.scope)
