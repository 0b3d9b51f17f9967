"""Request bodies: bounded in size, and read as JSON whatever their content type and Unicode encoding."""

import json
from typing import Any

import jiter
from fastapi import Request
from starlette.requests import ClientDisconnect

from service.errors import ApiError, invalid
from workers.limits import Limits


async def read_body(request: Request) -> bytes:
    limit: int = request.app.state.settings.max_body_bytes
    too_large = ApiError(413, f"The request's body is larger than the limit of {limit:,} bytes.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise ApiError(415, "Compressed bodies are not accepted. Send it without a Content-Encoding.")
    body = bytearray()
    try:
        async for part in request.stream():
            body += part
            if len(body) > limit:
                raise too_large
    except ClientDisconnect:
        if getattr(request.state, "timed_out", False):  # The connection has answered. This is for the log.
            raise ApiError(408, "The rest of the body did not come in time.") from None
        raise ApiError(400, "The connection closed before the body's end.") from None
    return bytes(body)


def decode_object(body: bytes, limits: Limits) -> dict[str, Any]:
    if not body.strip():
        raise ApiError(400, "The request has no body. Send a JSON object.")
    try:
        text = body.decode(json.detect_encoding(body)).encode()
        _check_size(text, limits)
        # NaN is let through so that validation can point at the field that holds it.
        document = jiter.from_json(text, catch_duplicate_keys=True)
    except UnicodeError as error:
        raise ApiError(400, f"The body is not text in UTF-8 or UTF-16: {error}.") from None
    except ValueError as error:
        raise ApiError(400, f"The body is not valid JSON: {error}.") from None
    if not isinstance(document, dict):
        raise invalid(("", "The body should be a JSON object."))
    return document


def _check_size(text: bytes, limits: Limits) -> None:
    """The cost of validation follows the number of parts, not of bytes. Punctuation counts them without parsing."""
    for name, count, limit in (
        ("values", text.count(b","), limits.max_json_values),
        ("arrays", text.count(b"["), limits.max_json_arrays),
        ("keys", max(text.count(b":"), text.count(b"{")), limits.max_json_keys),
    ):
        if count > limit:
            raise invalid(("", f"The body has about {count:,} {name}; the limit is {limit:,}."))
