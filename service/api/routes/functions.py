"""The route that lists the operator's functions."""

from typing import Literal

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from service.errors import problems
from workers.simulators.simulator import Simulator

router = APIRouter(prefix="/v1/functions", tags=["functions"])


class FunctionParameter(BaseModel):
    """One argument of a function."""

    name: str = Field(description="Its name. Expressions give arguments by position.")
    shape: list[int] | None = Field(description="Empty for a number, a length for a vector; null if any will do.")


class Function(BaseModel):
    """A function that expressions may call."""

    name: str = Field(description="Its name in expressions.")
    parameters: list[FunctionParameter] = Field(description="Its arguments, in order.")
    shape: list[int] = Field(description="Of its result: empty for a number, a length for a vector.")
    description: str = Field(description="Its docstring, if it has one.")
    source: Literal["python", "umbridge"] = Field(description="What kind of code is behind it.")
    vectorized: bool = Field(description="Whether one call takes many points.")
    gradient: bool = Field(description="Whether it offers its gradient.")
    cost: float | None = Field(description="Seconds a point, if it declares them.")
    version: str = Field(description="Changes with its code. A job never mixes the samples of two versions.")


class FunctionList(BaseModel):
    """The functions that the operator added when the service started."""

    functions: list[Function] = Field(description="In order of name.")


@router.get("", responses=problems(401, 403))
async def list_functions(request: Request) -> FunctionList:
    """The operator's own functions, which expressions may call by name."""
    return FunctionList(functions=list(map(_described, request.app.state.settings.offer.available.values())))


def _described(simulator: Simulator) -> Function:
    return Function(
        name=simulator.name,
        parameters=[
            FunctionParameter(name=name, shape=None if shape is None else list(shape))
            for name, shape in zip(simulator.parameters, simulator.shapes, strict=True)
        ],
        shape=list(simulator.shape),
        description=simulator.description,
        source="umbridge" if simulator.server else "python",
        vectorized=simulator.vectorized,
        gradient=simulator.gradient,
        cost=simulator.cost,
        version=simulator.version,
    )
