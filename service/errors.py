"""Every error as an RFC 9457 problem."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from service.schemas import FieldError, ProblemDetails

PROBLEM_JSON = "application/problem+json"
MOST_ERRORS = 20
LONGEST_DETAIL = 2_000


class ApiError(Exception):
    """Raise it anywhere under a route to answer with a problem."""

    def __init__(
        self, status: int, detail: str, errors: Sequence[FieldError] = (), headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.status, self.headers = status, headers
        self.problem = ProblemDetails(
            title=HTTPStatus(status).phrase, status=status, detail=_clip(detail), errors=list(errors) or None
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ApiError, (self.status, self.problem.detail, self.problem.errors or (), self.headers)

    def json(self) -> bytes:
        return self.problem.model_dump_json(exclude_none=True).encode()

    def response(self) -> Response:
        return Response(self.json(), self.status, self.headers, PROBLEM_JSON)


def invalid(*faults: tuple[str, str]) -> ApiError:
    """A 422, from pairs of a JSON pointer and what is wrong there."""
    errors = [FieldError(pointer=_clip(pointer), detail=_clip(detail)) for pointer, detail in faults[:MOST_ERRORS]]
    summary = " ".join(f"{error.pointer}: {error.detail}" if error.pointer else error.detail for error in errors[:3])
    return ApiError(422, summary + (" There are more in `errors`." if len(errors) > 3 else ""), errors)


def too_busy(detail: str) -> ApiError:
    return ApiError(429, detail, headers={"Retry-After": "2"})


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """A route's `responses`, for the schema."""
    content = {PROBLEM_JSON: {"schema": {"$ref": "#/components/schemas/ProblemDetails"}}}
    return {status: {"description": HTTPStatus(status).phrase, "content": content} for status in statuses}


def install_handlers(app: FastAPI) -> None:
    @app.exception_handler(ApiError)
    async def refused(_: Request, error: ApiError) -> Response:
        return error.response()

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(_: Request, error: RequestValidationError) -> Response:
        faults = [("", f"The {e['loc'][0]} parameter '{e['loc'][-1]}' is wrong: {e['msg']}.") for e in error.errors()]
        return invalid(*faults).response()

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        detail, headers = error.detail, error.headers
        if error.status_code == 404:
            detail = f"There is nothing at {request.scope['path']}. The routes are listed at /docs."
        elif error.status_code == 405:
            headers = {"Allow": ", ".join(_allowed_methods(request)) or "GET"}
            detail = f"This route takes {headers['Allow']}, not {request.method}."
        return ApiError(error.status_code, detail, headers=headers).response()

    @app.exception_handler(Exception)
    async def crashed(_: Request, error: Exception) -> Response:
        return ApiError(500, "The service met an error of its own. Its log has the details.").response()


def _allowed_methods(request: Request) -> list[str]:
    """The router names only the methods of the first route whose path matches."""
    return [
        method
        for method in ("GET", "POST", "DELETE")
        if any(route.matches({**request.scope, "method": method})[0] is Match.FULL for route in request.app.routes)
    ]


def _clip(text: str) -> str:
    text = text if len(text) <= LONGEST_DETAIL else text[:LONGEST_DETAIL] + "…"
    return text.encode(errors="replace").decode()
