"""`reweigh.function`, which marks a user's own function so that expressions may call it."""

import functools
import inspect
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast, overload

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])
Size = int | Sequence[int] | None

OPTIONS = "__reweigh__"


@overload
def function(wrapped: FunctionT, /, **options: Any) -> FunctionT: ...


@overload
def function(
    *,
    size: Size = None,
    vectorized: bool = True,
    noisy: bool = False,
    cost: float | None = None,
    timeout: float | None = None,
    shapes: Mapping[str, Size] | None = None,
    name: str | None = None,
    version: str | int | None = None,
) -> Callable[[FunctionT], FunctionT]: ...


def function(  # type: ignore[misc]
    wrapped: Callable[..., Any] | None = None,
    /,
    *,
    size: Size = None,
    vectorized: bool = True,
    noisy: bool = False,
    cost: float | None = None,
    timeout: float | None = None,
    shapes: Mapping[str, Size] | None = None,
    name: str | None = None,
    version: str | int | None = None,
) -> Any:
    """Lets expressions call a function by name. Give it to `reweigh.local`, or its file to `--functions`.

    It gets NumPy arrays with samples first, (n,) for a number and (n, k) for a vector, and returns the same.

    size: the length of a vector result, or (rows, columns). By default the result is a number.
    vectorized: if false, it gets one sample a call, as numbers and plain vectors.
    noisy: whether it draws random numbers of its own. A point that comes up again is then evaluated again.
    cost: rough seconds for one sample, by which the work is cut into chunks.
    timeout: the seconds that one call may take. By default 30, or 20 times its cost if that is more.
    shapes: for any parameter, its length, or () for a number. Jobs are checked against them at submission.
    name: its name in expressions, by default its own.
    version: change it when something other than its code changes its results, such as a program that it runs.
    """
    for label, seconds in (("cost", cost), ("timeout", timeout)):
        if seconds is not None and not (isinstance(seconds, int | float) and 0 < seconds < math.inf):
            raise ValueError(f"{label} must be a positive number of seconds, not {seconds!r}.")

    def mark(plain: FunctionT) -> FunctionT:
        if not callable(plain):
            raise TypeError(f"reweigh.function takes a function, and options by keyword, not {plain!r}.")
        called = name or getattr(plain, "__name__", "")
        if not called.isidentifier():
            raise ValueError(f"{called or plain!r} is no name for expressions to use. Give one with name=.")
        parameters, required = _parameters(plain, called)
        if unknown := sorted(set(shapes or ()) - set(parameters)):
            raise ValueError(f"shapes names {unknown[0]}, which is not a parameter of {called}.")

        @functools.wraps(plain)
        def marked(*arguments: Any, **keywords: Any) -> Any:
            return plain(*arguments, **keywords)

        declared = {parameter: _shape(shape, "A shape") for parameter, shape in (shapes or {}).items()}
        options = {
            "name": called,
            "parameters": parameters,
            "required": required,
            "shapes": tuple(map(declared.get, parameters)),
            "shape": _shape(size, "size"),
            "vectorized": bool(vectorized),
            "noisy": bool(noisy),
            "cost": cost and float(cost),
            "timeout": timeout and float(timeout),
            "version": version,
            "description": None if isinstance(plain, functools.partial) else plain.__doc__,
        }
        setattr(marked, OPTIONS, options)
        return cast(FunctionT, marked)

    return mark if wrapped is None else mark(wrapped)


def _parameters(plain: Callable[..., Any], name: str) -> tuple[tuple[str, ...], int]:
    """The names of those that an expression can give, and how many it must."""
    if inspect.iscoroutinefunction(plain):
        raise TypeError(f"{name} is async. Wrap it in a plain function.")
    every = inspect.signature(plain).parameters.values()
    positional = [each for each in every if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    if not positional or any(each.kind == each.KEYWORD_ONLY and each.default is each.empty for each in every):
        raise TypeError(f"{name} needs at least one named positional parameter, and no keyword that it requires.")
    return tuple(each.name for each in positional), max(1, sum(each.default is each.empty for each in positional))


def _shape(size: Size, label: str) -> tuple[int, ...]:
    try:
        lengths = () if size is None else size if isinstance(size, Sequence) else (size,)
        shape = tuple(map(operator.index, lengths))
    except TypeError:
        shape = (0,)
    if len(shape) > 2 or min(shape, default=1) < 1:
        raise ValueError(f"{label} must be a length or (rows, columns), not {size!r}.")
    return shape
