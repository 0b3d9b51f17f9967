"""What changes in a job that calls users' own functions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from workers.core.phase import Goal, Phase, Problem
from workers.methods.costly.multistart import Multistart
from workers.methods.costly.pilot import first_phase
from workers.methods.costly.plan import Plan
from workers.methods.costly.subjects import subject_of
from workers.simulators.simulator import Simulator
from workers.targets.density import Density
from workers.targets.event import Event
from workers.targets.integrand import Integrand
from workers.targets.objective import Objective


def with_simulators(problem: Problem, method: BaseModel, called: Mapping[str, Simulator]) -> Problem:
    """Chooses a sampler that spares evaluations, unless every function is cheap and they are not limited.

    Any other method runs as it does on a formula, with its evaluations counted.
    """
    general = replace(problem, simulators=tuple(called[name] for name in sorted(called)))
    model, name = problem.model, problem.method

    def spares(goal: Goal) -> bool:
        return goal.evaluations is not None or not all(each.cheap for each in general.simulators)

    if isinstance(model, Objective) and method.name == "auto":  # type: ignore[attr-defined]
        return replace(general, start=lambda goal: Multistart() if spares(goal) else problem.first_phase(goal))
    known = name in ("auto", "plain", "importance", "adaptive", "cross_entropy")
    if not (known and isinstance(model, Event | Density | Integrand)) or method.model_fields_set - {"name", "backend"}:
        return general
    adapts = name not in ("plain", "importance")
    reported = {Event: "cross_entropy", Density: "importance", Integrand: "adaptive"}[type(model)] if adapts else name

    def start(goal: Goal) -> Phase[Any, Any]:
        if not spares(goal):
            return problem.first_phase(goal)
        subject = subject_of(model, own=not adapts)
        return first_phase(model, Plan.within(goal.evaluations, subject, reported, adapts, may_count=name == "auto"))

    return replace(general, start=start)
