"""The `posterior` kind: the distribution of a model's variables."""

from typing import Annotated, Literal

from pydantic import ConfigDict

from workers.fields import tag_in_any_case
from workers.kinds.base import Auto, ByName, JobSpec
from workers.kinds.density import DensityModel, density_problem
from workers.kinds.mathematics import Mathematics
from workers.kinds.methods import Smc
from workers.limits import Limits
from workers.phase import Problem

EXAMPLE = {
    "kind": "posterior",
    "model": {"type": "density", "variables": {"p": "beta(1, 1)"}, "observe": {"heads": "binomial(20, p)"}},
    "data": {"heads": 14},
}


class PosteriorJob(Mathematics, JobSpec):
    """Each variable's posterior mean, standard deviation and quantiles."""

    model_config = ConfigDict(json_schema_extra={"examples": [EXAMPLE]})

    kind: Literal["posterior"]
    """The kind of job."""
    model: Annotated[DensityModel, tag_in_any_case("type")]
    """The priors and the likelihood."""
    method: Annotated[Auto | Smc, ByName()] = Auto()
    """How to sample the posterior."""

    def build(self, limits: Limits) -> Problem:
        return density_problem(self.model.density(self.scope(limits), self.method, posterior=True), self.method)
