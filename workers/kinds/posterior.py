"""The `posterior` kind: the distribution of a model's variables."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from workers.core.phase import Problem
from workers.fields import tag_in_any_case
from workers.kinds.autologistic import AutologisticModel
from workers.kinds.base import Auto, ByName, JobSpec, Method
from workers.kinds.density import DensityModel, density_problem
from workers.kinds.dynamic import Dwis, Mcdwis, Sdwis, dynamic_problem
from workers.kinds.mathematics import Mathematics
from workers.kinds.methods import Smc, unsuited
from workers.limits import Limits
from workers.targets.density import Density

EXAMPLE: dict[str, Any] = {
    "kind": "posterior",
    "model": {"type": "density", "variables": {"p": "beta(1, 1)"}, "observe": {"heads": "binomial(20, p)"}},
    "data": {"heads": 14},
}


class Hmc(Method):
    """Self-tuning Hamiltonian Monte Carlo for continuous variables; errors come from independent chains."""

    name: Literal["hmc"]
    """The method's name."""


class PosteriorJob(Mathematics, JobSpec):
    """Each variable's posterior mean, standard deviation and quantiles."""

    model_config = ConfigDict(json_schema_extra={"examples": [EXAMPLE]})

    kind: Literal["posterior"]
    """The kind of job."""
    model: Annotated[DensityModel | AutologisticModel, Field(discriminator="type"), tag_in_any_case("type")]
    """The priors and the likelihood."""
    method: Annotated[Auto | Hmc | Smc | Dwis | Sdwis | Mcdwis, ByName()] = Auto()
    """How to sample the posterior."""

    def limited_estimates(self, problem: Problem) -> int:
        """The variables' means are bounded by `max_dimensions` instead."""
        means = problem.model.space.labels if isinstance(problem.model, Density) else ()
        return len(problem.estimates) - len(means)

    def build(self, limits: Limits) -> Problem:
        if isinstance(self.model, AutologisticModel):
            return self.model.problem(self.scope(limits), self.method, limits)
        if isinstance(self.method, Mcdwis):
            raise unsuited(self.method, "a density model", "auto, hmc, smc, dwis or sdwis")
        density = self.model.density(self.scope(limits), self.method, posterior=True)
        method = self.method
        problem = (
            dynamic_problem(density, method) if isinstance(method, Dwis | Sdwis) else density_problem(density, method)
        )
        return self.model.completed(problem, density, self.draws)
