"""Swagger UI on the API's description, from files that are installed with rectv."""

from importlib.resources import files

from fastapi import APIRouter, Request, Response
from starlette.staticfiles import StaticFiles

from rectv_api.http.middleware import CONTENT_POLICY
from rectv_api.routes.page import get_page_file

router = APIRouter(include_in_schema=False)

_SWAGGER = StaticFiles(directory=str(files("fastapi_offline") / "static"))


@router.api_route("/docs", methods=["GET", "HEAD"])
async def get_docs(request: Request) -> Response:
    response = await get_page_file("docs/index.html", request)
    # Its style sheet holds its icons.
    response.headers["Content-Security-Policy"] = CONTENT_POLICY.replace("blob:", "blob: data:")
    return response


@router.api_route("/docs/{name}", methods=["GET", "HEAD"])
async def get_docs_file(name: str, request: Request) -> Response:
    return await _SWAGGER.get_response(name, request.scope)
