"""The `rare_event` kind."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict

from workers.core.phase import Phase, Problem
from workers.kinds.base import Auto, ByName, JobSpec, Method
from workers.kinds.mathematics import Formula, Formulas, Mathematics, OptionalFormulas, check_column_names
from workers.kinds.methods import Importance, Particles, check_particles, check_searchable, proposal_unused
from workers.limits import Limits
from workers.methods.auto import AutoEvent
from workers.methods.cross_entropy import CrossEntropyPlan
from workers.methods.importance import DirectSampling, ProposalCheck
from workers.methods.pilots.event import EventPilot
from workers.methods.splitting import SplittingPlan, most_particles
from workers.targets.event import Event
from workers.targets.space import Space


class PlainCount(Method):
    """Counts how often draws from the variables' own distributions meet the event."""

    name: Literal["plain"]
    """The method's name."""


class CrossEntropy(Method):
    """Importance sampling from a normal mixture that a pilot fits to the event."""

    name: Literal["cross_entropy"]
    """The method's name."""


class Splitting(Method):
    """Populations that climb to the event through nested levels; errors come from independent populations."""

    name: Literal["splitting"]
    """The method's name."""
    particles: Particles | None = None
    """The size of each population. By default it is chosen, and grows as the job runs."""


class RareEventJob(Mathematics, JobSpec):
    """The probability of an event, however small."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"kind": "rare_event", "variables": {"x": "exponential(1, size=5)"}, "event": "sum(x) > 40"}]
        }
    )

    kind: Literal["rare_event"]
    """The kind of job."""
    variables: Formulas
    """Each variable's distribution."""
    event: Formula
    """A condition on the variables."""
    proposal: OptionalFormulas = None
    """Distributions to draw some variables from instead, for the method `importance`."""
    method: Annotated[Auto | PlainCount | Importance | CrossEntropy | Splitting, ByName()] = Auto()
    """How to sample. With a `proposal`, `auto` means `importance`."""

    def build(self, limits: Limits) -> Problem:
        scope, method = self.scope(limits), self.method.name
        space = Space(scope, self.variables)
        guided = Space(scope, self.variables, self.proposal) if self.proposal else space
        notes = (proposal_unused(method),) if self.proposal and method not in ("auto", "importance") else ()
        event = Event(space, space if notes else guided, space.scope.expression(self.event, "/event"))
        space.scope.check_unused_definitions()
        check_column_names(self.variables, [], "/variables")
        particles = self.method.particles if isinstance(self.method, Splitting) else None
        check_particles(particles, most_particles(event))
        plans = {"auto": AutoEvent(), "cross_entropy": CrossEntropyPlan(), "splitting": SplittingPlan(particles)}
        start: Phase[Event, Any]
        if self.proposal and not notes:
            start, method = EventPilot(ProposalCheck()), "importance"
        else:
            start = EventPilot(plans[method]) if method in plans else DirectSampling(method)
        if isinstance(start, EventPilot):
            check_searchable(space.dimension, "/variables", "Use the method plain.")
        return Problem(event, start, method, ("probability", "log_probability"), notes)
