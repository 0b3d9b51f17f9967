"""The examples, the dashboard and the schema's viewer. Every file comes from this process, so all work offline."""

import hashlib
import json
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic_core import to_json

from service import offload
from service.api.routes.common import caller_of, jobs_of, json_reply
from service.bodies import decode_object, read_body
from service.errors import ApiError, invalid, problems
from service.jobs.intake import Intake
from service.tables.uses import free_names, own_names, renamed
from workers.examples import example_files
from workers.language.reference import describe
from workers.language.scope import LONGEST_NAME

router = APIRouter()

_DIRECTORY = Path(__file__).parents[2] / "dashboard"
_VIEWER_FILES = ("swagger-ui-bundle.js", "swagger-ui.css")
_MOST_DRAFT_BYTES = 200_000
_MEDIA_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
    ".json": "application/json",
}
# Should users' text ever reach a page as markup, it could still run nothing and call nobody.
_POLICY = "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"


@router.get("/v1/examples", tags=["jobs"], responses=problems(401, 403))
def list_examples() -> dict[str, dict[str, Any]]:
    """The example jobs, by name. Each can be submitted as it is."""
    return {name: json.loads(path.read_bytes()) for name, path in example_files().items()}


@router.post("/v1/dashboard/methods", include_in_schema=False)
async def find_methods(request: Request, method: Annotated[list[str], Query(max_length=40)]) -> list[str]:
    """Those of the methods with which the job in the body would be accepted. Nothing is stored or run."""
    jobs, draft = jobs_of(request), await _read_draft(request)
    intake, suited = Intake(jobs.settings.limits), []
    dataset = draft.get("dataset")
    columns = await jobs.columns(dataset if isinstance(dataset, str) else None, caller_of(request), "/dataset")
    for name in method:
        with suppress(ApiError):
            await intake.accept(await intake.parse(json.dumps({**draft, "method": name}).encode()), columns)
            suited.append(name)
    return suited


@router.post("/v1/dashboard/names", include_in_schema=False)
async def find_names(request: Request) -> Response:
    """The names that the `job` in the body takes from data and those that it defines, and the job after `renames`."""
    draft = await _read_draft(request)
    job, renames = draft.get("job"), draft.get("renames", {})
    if not (isinstance(job, dict) and isinstance(renames, dict)):
        raise invalid(("", "Give `job` and `renames` as objects."))
    if not all(isinstance(name, str) and len(name) <= LONGEST_NAME for name in renames.values()):
        raise invalid(("/renames", f"A new name is a text of up to {LONGEST_NAME} characters."))

    def answer() -> bytes:
        changed = renamed(job, lambda name, _: renames.get(name, name))
        return to_json({"free": sorted(free_names(job)), "own": sorted(own_names(job)), "job": changed})

    return json_reply(await offload.here(int(request.headers.get("content-length", _MOST_DRAFT_BYTES)), answer))


async def _read_draft(request: Request) -> dict[str, Any]:
    if len(body := await read_body(request)) > _MOST_DRAFT_BYTES:
        raise ApiError(413, f"The page gets help only with jobs of up to {_MOST_DRAFT_BYTES:,} bytes.")
    return decode_object(body, jobs_of(request).settings.limits)


@router.get("/", include_in_schema=False)
def get_dashboard(request: Request) -> Response:
    return get_file(request, "index.html")


@router.get("/docs", include_in_schema=False)
def get_viewer(request: Request) -> Response:
    return get_file(request, "docs.html")


@router.get("/favicon.ico", include_in_schema=False)
def get_icon(request: Request) -> Response:
    return get_file(request, "icon.svg")


@router.get("/static/{name}", include_in_schema=False)
def get_file(request: Request, name: str) -> Response:
    if name not in _files():
        raise ApiError(404, f"The dashboard has no file '{name}'.")
    content, tag = _files()[name]
    policy = _POLICY + ("; style-src 'self' 'unsafe-inline'" if name == "docs.html" else "")
    headers = {"ETag": tag, "Cache-Control": "no-cache", "Content-Security-Policy": policy}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type=_MEDIA_TYPES[Path(name).suffix])


@cache
def _files() -> dict[str, tuple[bytes, str]]:
    """Each file's content and entity tag. A request's name is only ever a key here, never a path."""
    found = {path.name: path.read_bytes() for path in _DIRECTORY.iterdir() if path.suffix in _MEDIA_TYPES}
    found |= {name: (files("fastapi_swagger.resources") / name).read_bytes() for name in _VIEWER_FILES}
    found["examples.json"] = to_json({name: path.read_text("utf-8") for name, path in example_files().items()})
    found["language.json"] = to_json(describe())
    return {name: (content, f'"{hashlib.sha256(content).hexdigest()[:20]}"') for name, content in found.items()}
