"""What the routes of jobs, sweeps and datasets share: their parameters, and the forms of their replies."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from fastapi import Header, Query, Request, Response
from fastapi.responses import PlainTextResponse
from pydantic_core import to_json

from service import offload
from service.api.csv_export import json_to_csv
from service.api.streams import JSON_LINES, SSE
from service.errors import invalid, problems
from service.jobs.registry import Jobs

LONGEST_WAIT_SECONDS = 60
LONGEST_KEY = 255

Prefer = Annotated[
    str | None,
    Header(description="`wait=N` waits up to N seconds, at most 60, for the end.", examples=["wait=1"]),
]
IdempotencyKey = Annotated[
    str | None, Header(description="A repeat of the request with this key, of up to 255 characters, makes nothing new.")
]
LastEventId = Annotated[str, Header(pattern="^[0-9]{0,18}$", description="Leave out the events up to this id.")]
WithSpec = Annotated[bool, Query(description="Whether the reply holds `spec`, which may be large.")]
Label = Annotated[str | None, Query(max_length=1000, description="Only those whose label holds this text.")]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most entries on the page.")]
Cursor = Annotated[str | None, Query(pattern="^[0-9]{1,18}$", description="The last page's `next`.")]
# A generated client reads one kind of reply from each operation. So the schema offers CSV only at paths of its own.
Format = Annotated[Literal["json", "csv"], Query(include_in_schema=False)]


class CsvResponse(PlainTextResponse):
    """A table as comma-separated text."""

    media_type = "text/csv"


EVENTS: dict[str, Any] = {
    "response_class": Response,
    "responses": {
        200: {"content": {SSE: {}, JSON_LINES: {}}},
        204: {"description": "`Last-Event-ID` is that of the `end` event, so there is nothing more."},
        **problems(404, 429),
    },
}


def jobs_of(request: Request) -> Jobs:
    return request.app.state.jobs


def caller_of(request: Request) -> str:
    """The name of the request's key, as `Access` found it."""
    return request.scope["caller"]


def body_of(schema: str) -> dict[str, Any]:
    """Bodies are read by hand, so the schema has to be told of them."""
    content = {"application/json": {"schema": {"$ref": f"#/components/schemas/{schema}"}}}
    return {"requestBody": {"required": True, "content": content}}


def wait_seconds(request: Request) -> float:
    """Several `Prefer` headers count as one list, as RFC 7240 has it."""
    preferences = ",".join(request.headers.getlist("prefer"))
    found = re.search(r'(?:^|[,;])\s*wait\s*=\s*"?([0-9]+(?:\.[0-9]+)?)', preferences, re.IGNORECASE)
    return min(float(found[1]), LONGEST_WAIT_SECONDS) if found else 0


def unquoted(key: str | None) -> str | None:
    """The header is a quoted string by its standard, and a bare word by custom. Both name the same key."""
    if key and len(key) > 1 and key[0] == key[-1] == '"':
        key = re.sub(r"\\(.)", r"\1", key[1:-1])
    if key and len(key) > LONGEST_KEY:
        raise invalid(("", f"The header parameter 'idempotency-key' is longer than {LONGEST_KEY} characters."))
    return key or None


def json_reply(body: bytes, status: int = 200, location: str | None = None) -> Response:
    return Response(body, status, {"Location": location} if location else None, "application/json")


def page_reply(name: str, entries: Iterable[bytes], following: int | str | None) -> Response:
    cursor = to_json(None if following is None else str(following))
    return json_reply(b'{"%b":[%b],"next":%b}' % (name.encode(), b",".join(entries), cursor))


async def table_reply(columns: bytes, file_name: str, format: str) -> Response:
    if format == "json":
        return json_reply(b'{"columns":%b}' % columns)
    file_name = re.sub(r"[^A-Za-z0-9_-]", "_", file_name)
    headers = {"Content-Disposition": f'attachment; filename="{file_name}.csv"'}
    return CsvResponse(await offload.apart(len(columns), json_to_csv, columns), 200, headers)
