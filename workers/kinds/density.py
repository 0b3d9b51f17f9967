"""The `density` model, which `partition_function` and `posterior` share."""

from dataclasses import replace
from typing import Literal

from workers.core.phase import Problem
from workers.errors import SpecError
from workers.fields import Spec
from workers.kinds.base import Method
from workers.kinds.mathematics import (
    Formula,
    Formulas,
    OptionalFormulas,
    alphabetical,
    check_column_names,
    check_estimate_names,
)
from workers.kinds.methods import Smc, check_particles, unsuited
from workers.language import Scope, child_pointer, log_likelihoods
from workers.methods.ais import AisPlan
from workers.methods.auto import AutoDensity
from workers.methods.importance import DensityImportance, SupportCheck
from workers.methods.pilots.density import DensityPilot, most_particles
from workers.methods.smc import SmcPlan
from workers.stats.draws import DEFAULT_DRAWS
from workers.targets.density import Density
from workers.targets.pointwise import Pointwise
from workers.targets.space import Space
from workers.targets.transforms import Centred

TOTALS = ("log_z", "z")


class DensityModel(Spec):
    """Z is the integral of exp(`log_density`) × the likelihood of `observe`, over the variables' measures."""

    type: Literal["density"]
    """The type of model."""
    variables: Formulas
    """Each variable's prior distribution, or `interval(a, b)` for a flat measure."""
    log_density: Formula | None = None
    """The log of a factor in the density."""
    observe: OptionalFormulas = None
    """For names in `data`, the distribution that they were drawn from. Nulls are skipped."""
    proposal: OptionalFormulas = None
    """Distributions to draw some variables from instead; for adaptive methods, where the search starts."""
    expectations: OptionalFormulas = None
    """Named expressions whose means under the normalised density are estimated too."""
    pointwise: bool = False
    """Adds the table `log_likelihood`, with a row for each kept draw and a column for each observation."""

    def with_tables(self, problem: Problem, density: Density, draws: int | None) -> Problem:
        if not self.pointwise:
            return problem
        table = Pointwise(density.prior, self.observe or {}, DEFAULT_DRAWS if draws is None else draws)
        return replace(problem, draw_tables={"log_likelihood": table})

    def density(self, scope: Scope, method: Method, posterior: bool) -> Density:
        check_column_names(self.variables, [], "/model/variables")
        check_estimate_names(self.expectations or {}, "/model/expectations", scope.graph.limits)
        space = self._space(scope, self.proposal or {})
        if method.name != "importance" and space.uncovered and not Centred.suits(space):
            # A search has to be able to leave the place where it starts.
            space = self._space(scope, {n: p for n, p in (self.proposal or {}).items() if n not in space.uncovered})
        terms = log_likelihoods(space.scope, self.observe or {}, "/model/observe")
        if self.log_density is not None:
            terms.append(space.scope.expression(self.log_density, "/model/log_density"))
        expectations = {}
        for name, text in sorted((self.expectations or {}).items()):
            pointer = child_pointer("/model/expectations", name)
            if name in (space.labels if posterior else TOTALS):
                raise SpecError(pointer, "Another estimate of this job has this name.")
            expectations[name] = space.scope.expression(text, pointer)
        space.scope.check_unused_definitions()
        return Density(space, self._space(scope, {}) if space.proposals else space, terms, expectations, posterior)

    def _space(self, scope: Scope, proposal: dict[str, Formula]) -> Space:
        return Space(scope, self.variables, proposal, "/model/variables", "/model/proposal")


def estimate_names(density: Density) -> tuple[str, ...]:
    """The primary first."""
    if not density.posterior:
        return (*TOTALS, *density.names)
    primary = min(density.space.labels, key=lambda label: alphabetical(label.partition("[")[0]))
    return (primary, *(name for name in density.names if name != primary))


def density_problem(density: Density, method: Method) -> Problem:
    names = estimate_names(density)
    if method.name == "importance":
        return Problem(density, SupportCheck() if density.space.uncovered else DensityImportance(), method.name, names)
    particles = method.particles if isinstance(method, Smc) else None
    plans = {"auto": AutoDensity(), "ais": AisPlan(), "smc": SmcPlan(particles)}
    if method.name not in plans:
        raise unsuited(method, "a density model", "auto or smc")
    check_particles(particles, most_particles(density))
    return Problem(density, DensityPilot(plans[method.name]), method.name, names)
