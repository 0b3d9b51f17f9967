"""The `partition_function` kind: the total weight Z of a model."""

from typing import Annotated, Literal

from pydantic import Field

from workers.fields import tag_in_any_case
from workers.kinds.base import Auto, ByName, JobSpec
from workers.kinds.methods import Ais, Importance, Sis, Smc
from workers.kinds.saw import GrowthMethod, SawModel, count_problem
from workers.kinds.spins import IsingModel, PottsModel, spin_problem
from workers.limits import Limits
from workers.phase import Problem


class PartitionFunctionJob(JobSpec):
    kind: Literal["partition_function"]
    model: Annotated[SawModel | IsingModel | PottsModel, Field(discriminator="type"), tag_in_any_case("type")]
    method: Annotated[Auto | Importance | Sis | Ais | Smc | GrowthMethod, ByName()] = Auto()

    def build(self, limits: Limits) -> Problem:
        if isinstance(self.model, SawModel):
            return count_problem(self.model, self.method, limits)
        return spin_problem(self.model, self.method, limits)
