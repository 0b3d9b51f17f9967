"""The `optimize` kind."""

from typing import Annotated, Literal

from pydantic import ConfigDict

from workers.core.phase import Problem
from workers.errors import SpecError
from workers.kinds.base import Auto, ByName, JobSpec, Method
from workers.kinds.mathematics import Formula, Formulas, Mathematics, check_column_names
from workers.kinds.methods import Particles, check_particles, check_searchable
from workers.limits import Limits
from workers.methods.tempering import TemperedRuns, most_particles
from workers.targets.objective import Objective
from workers.targets.space import Space


class Tempering(Method):
    """Independent populations cool towards the optimum, and each polishes its best point."""

    name: Literal["tempering"]
    """The method's name."""
    particles: Particles | None = None
    """The size of each population. By default it is chosen, and grows while runs disagree."""


class OptimizeJob(Mathematics, JobSpec):
    """The global minimum or maximum of an expression. An error target bounds the disagreement of the best runs."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"kind": "optimize", "variables": {"x": "interval(0, 20)"}, "maximize": "x * sin(x)"}]
        }
    )

    kind: Literal["optimize"]
    """The kind of job."""
    variables: Formulas
    """Each variable's range: an interval, or a distribution whose support is the range and whose draws start the
    search."""
    minimize: Formula | None = None
    """The expression to make smallest."""
    maximize: Formula | None = None
    """The expression to make largest."""
    method: Annotated[Auto | Tempering, ByName()] = Auto()
    """How to search."""

    def build(self, limits: Limits) -> Problem:
        goals = [("/minimize", self.minimize, -1), ("/maximize", self.maximize, 1)]
        given = [(pointer, text, sign) for pointer, text, sign in goals if text is not None]
        if len(given) != 1:
            raise SpecError("/maximize" if given else "/minimize", "Give exactly one of `minimize` and `maximize`.")
        check_column_names(self.variables, ["objective"], "/variables")
        [(pointer, text, sign)] = given
        space = Space(self.scope(limits), self.variables)
        objective = Objective(space, space.scope.expression(text, pointer), sign)
        space.scope.check_unused_definitions()
        particles = self.method.particles if isinstance(self.method, Tempering) else None
        check_searchable(space.dimension, "/variables", "Use fewer.")
        check_particles(particles, most_particles(objective))
        return Problem(objective, TemperedRuns(particles), "tempering", ("optimum",))
