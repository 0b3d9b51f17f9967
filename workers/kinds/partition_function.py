"""The `partition_function` kind: the total weight Z of a model."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from workers.core.phase import Problem
from workers.fields import tag_in_any_case
from workers.kinds.base import Auto, ByName, JobSpec
from workers.kinds.density import DensityModel, density_problem
from workers.kinds.dynamic import Sdwis, dynamic_problem
from workers.kinds.mathematics import Mathematics
from workers.kinds.methods import Ais, FlatHistogram, Importance, Sis, Smc
from workers.kinds.saw import GrowthMethod, SawModel, count_problem
from workers.kinds.spins import IsingModel, PottsModel, spin_problem
from workers.limits import Limits


class PartitionFunctionJob(Mathematics, JobSpec):
    """The total weight Z of a model: a count of walks, a spin system's partition function or Bayesian evidence."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"kind": "partition_function", "model": {"type": "ising", "shape": [8, 8], "beta": 0.3}}]
        }
    )

    kind: Literal["partition_function"]
    """The kind of job."""
    model: Annotated[
        SawModel | IsingModel | PottsModel | DensityModel, Field(discriminator="type"), tag_in_any_case("type")
    ]
    """What is summed or integrated."""
    method: Annotated[Auto | Importance | Sis | Ais | Smc | Sdwis | FlatHistogram | GrowthMethod, ByName()] = Auto()
    """How to estimate Z. Each suits some types of model."""

    def build(self, limits: Limits) -> Problem:
        if isinstance(self.model, DensityModel):
            density = self.model.density(self.scope(limits), self.method, posterior=False)
            method = self.method
            problem = (
                dynamic_problem(density, method) if isinstance(method, Sdwis) else density_problem(density, method)
            )
            return self.model.completed(problem, density, self.draws)
        self.scope(limits).check_unused_definitions()
        if isinstance(self.model, SawModel):
            return count_problem(self.model, self.method, limits)
        return spin_problem(self.model, self.method, limits)
