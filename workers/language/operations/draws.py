"""Random draws. The one setting of each is a name, which keeps apart the draws of different variables."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from workers.arrays import Floats
from workers.language.backends.llvm import library
from workers.language.backends.llvm.ir import Real
from workers.language.backends.llvm.lowering import Map
from workers.language.operations.base import Operation, Trait


def _no_derivative(*_: Any) -> NoReturn:
    raise TypeError("a draw has no derivative along its parameters; differentiate the map from a normal instead")


def _sampler(run: Callable[..., None], cost: float, write: Callable[..., Real], compiled_cost: float) -> Operation:
    lowering = Map(lambda frame, _: lambda _, *parameters: write(frame.generator, *parameters), compiled_cost)
    return Operation(run, cost, Trait.SMOOTH, _no_derivative, lowering, random=True)


def _fill(method: str) -> Callable[..., None]:
    def run(rng: np.random.Generator, out: Floats, _name: str) -> None:
        getattr(rng, method)(out=out)

    return run


def _draw(method: str) -> Callable[..., None]:
    """NumPy's samplers raise on a bad parameter, where a program must give NaN."""

    def run(rng: np.random.Generator, *arguments: Any) -> None:
        *parameters, out, _name = arguments
        counted = method in ("poisson", "binomial")
        bad = np.isnan(sum(parameters)) | (counted & (parameters[0] > 1e18))
        if spoilt := bad.any():
            parameters = [np.where(bad, 1.0, parameter) for parameter in parameters]
        if method == "binomial":
            parameters[0] = parameters[0].astype(np.int64)
        out[...] = getattr(rng, method)(*(p.item() if p.size == 1 else p for p in parameters), size=out.shape)
        if spoilt:
            np.copyto(out, np.nan, where=bad)

    return run


OPERATIONS = {
    "draw_unit": _sampler(_fill("random"), 2.5, library.uniform, 0.8),
    "draw_normal": _sampler(_fill("standard_normal"), 8, library.normal, 4),
    "draw_gamma": _sampler(_draw("standard_gamma"), 25, library.gamma, 15),
    "draw_beta": _sampler(_draw("beta"), 50, library.beta, 35),
    "draw_student_t": _sampler(_draw("standard_t"), 40, library.student_t, 22),
    "draw_poisson": _sampler(_draw("poisson"), 50, library.poisson, 25),
    "draw_binomial": _sampler(_draw("binomial"), 60, library.binomial, 35),
}
