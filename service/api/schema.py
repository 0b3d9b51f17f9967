"""The OpenAPI schema of an app."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import TypeAdapter

from service.schemas import Extension, ProblemDetails, SweepSpec
from workers.kinds import AnyJob

DESCRIPTION = """Monte Carlo estimates with error bars that hold. Submit a job, then wait for it or stream its results.

A bearer key is needed unless the service listens on loopback only and none is set."""


def build_schema(app: FastAPI) -> dict[str, Any]:
    """FastAPI's schema, with the bodies that routes read by hand."""
    schema = get_openapi(
        title=app.title, version=app.version, description=DESCRIPTION, routes=app.routes, servers=app.servers
    )
    components = schema["components"]["schemas"]
    shapes: dict[str, Any] = {
        "JobSpec": AnyJob,
        "SweepSpec": SweepSpec,
        "Extension": Extension,
        "ProblemDetails": ProblemDetails,
    }
    for name, shape in shapes.items():
        own = TypeAdapter(shape).json_schema(ref_template="#/components/schemas/{model}")
        components |= own.pop("$defs", {}) | {name: own}
    examples = {
        kind: {"value": found[0]}
        for kind, reference in components["JobSpec"]["discriminator"]["mapping"].items()
        if (found := components[reference.rpartition("/")[2]].get("examples"))
    }
    schema["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]["examples"] = examples
    schema["components"] = {
        "schemas": dict(sorted(components.items())),
        "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
    }
    schema["security"] = [{}, {"key": []}]
    return schema
