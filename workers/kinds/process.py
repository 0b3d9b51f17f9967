"""The `process` kind."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Annotated, Literal

from pydantic import ConfigDict

from workers.core.phase import Problem
from workers.errors import SpecError
from workers.fields import Count
from workers.kinds.base import Auto, ByName, JobSpec, Method
from workers.kinds.chains import ChainFields
from workers.kinds.mathematics import Formula
from workers.kinds.methods import Particles, Sis, check_particles, proposal_unused
from workers.limits import Limits
from workers.methods.paths.pilot import Choices, PathTrial
from workers.targets.elements import elements, primary_first
from workers.targets.markov import largest_population
from workers.targets.stopped_process import StoppedProcess


class AdaptivePaths(Method):
    """A pilot learns a change of measure that leads to the paths that matter, which is then frozen."""

    name: Literal["adaptive"]
    """The method's name."""
    qmc: bool = True
    """Whether to use scrambled Sobol points with a Brownian bridge, where a trial shows that they pay."""


class SplitPaths(Method):
    """Paths that come nearer to a rare outcome are cloned, and those that fall behind are killed."""

    name: Literal["splitting"]
    """The method's name."""
    particles: Particles | None = None
    """The size of each population. By default it is chosen."""


class ProcessJob(ChainFields, JobSpec):
    """The expected value of a Markov process at a fixed step or a stopping time."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "kind": "process",
                    "initial": {"s": 0},
                    "transition": {"s": "normal(prev(s) + 0.5, 1)"},
                    "until": "s > 10",
                    "steps": 1000,
                    "value": "t",
                }
            ]
        }
    )

    kind: Literal["process"]
    """The kind of job."""
    steps: Count | None = None
    """The last step. With `until` it is a limit; by default a pilot sets one, of 10,000 steps or more."""
    until: Formula | None = None
    """A condition that ends a path after the first step at which it holds."""
    value: Formula
    """The expression to average, evaluated when a path ends; `t` is then its number of steps. It may be a vector."""
    method: Annotated[Auto | Sis | AdaptivePaths | SplitPaths, ByName()] = Auto()
    """How to sample. `auto` is `sis` if there is a proposal, and otherwise `adaptive` or `splitting`."""

    def build(self, limits: Limits) -> Problem:
        if self.steps is None and self.until is None:
            raise SpecError("/steps", "A process needs `steps`, `until` or both, to say when it ends.")
        if self.steps and self.steps > limits.max_time_steps:
            raise SpecError("/steps", f"A process may take at most {limits.max_time_steps:,} steps.")
        chain = self.chain(limits)
        until = None if self.until is None else chain.scope.expression(self.until, "/until")
        value = chain.scope.expression(self.value, "/value", scalar=False)
        named = elements(chain.own, {"value": value})
        names = primary_first(named, [name for name, each in named.items() if each.node.value is not None])
        chain.scope.check_unused_definitions()
        method = self.method
        if isinstance(method, SplitPaths):
            check_particles(method.particles, largest_population(2 * chain.numbers))
            choices = Choices("splitting", particles=method.particles)
        elif isinstance(method, AdaptivePaths):
            choices = Choices("adaptive", method.qmc)
        else:
            choices = Choices("sis" if self.proposal else method.name)
        notes = (proposal_unused(choices.method, "sis"),) if self.proposal and choices.method != "sis" else ()

        @cache
        def steered_by(lead: str) -> Problem:
            model = StoppedProcess(chain, self.steps, until, value, named, lead)
            return Problem(model, PathTrial(choices), choices.reported, names, notes)

        return replace(steered_by(names[0]), variants=_Variants(names[1:], steered_by))


class _Variants(Mapping[str, Problem]):
    """Problems that are built only when they are asked for, since a value may have thousands of elements."""

    def __init__(self, names: Sequence[str], build: Callable[[str], Problem]) -> None:
        self._names, self._build = dict.fromkeys(names), build

    def __getitem__(self, name: str) -> Problem:
        if name not in self._names:
            raise KeyError(name)
        return self._build(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
