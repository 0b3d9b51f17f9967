"""Bounds on what one job may ask for, so that no accepted spec stalls the service or exhausts a worker."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

from pydantic import BaseModel, Field, PrivateAttr

from workers.simulators.offer import Offer

if TYPE_CHECKING:
    from workers.simulators.simulator import Simulator


class Limits(BaseModel):
    """The largest job that a service accepts."""

    max_json_values: int = Field(5_000_000, gt=0, description="Values in a job's JSON.")
    max_json_arrays: int = Field(600_000, gt=0, description="Arrays in a job's JSON, such as rows or edges.")
    max_json_keys: int = Field(20_000, gt=0, description="Keys in a job's JSON.")
    max_expression_length: int = Field(100_000, gt=0, description="Characters in one expression.")
    max_expression_depth: int = Field(100, gt=0, description="Nesting of one expression, definitions included.")
    max_operations: int = Field(20_000, gt=0, description="Distinct operations in a job's expressions.")
    max_dimensions: int = Field(20_000, gt=0, description="Numbers in one draw of a job's variables.")
    max_sample_work: int = Field(20_000_000, gt=0, description="Arithmetic operations to evaluate one sample.")
    max_estimates: int = Field(2_000, gt=0, description="Estimates in one result, besides a posterior's means.")
    max_walk_steps: int = Field(1_000_000, gt=0, description="Steps of a self-avoiding walk.")
    max_sites: int = Field(250_000, gt=0, description="Sites of a spin model.")
    max_time_steps: int = Field(10_000_000, gt=0, description="Steps of a process or a filter.")
    max_seconds: float = Field(86_400, gt=0, description="Running time of one job.")
    _offer: Offer = PrivateAttr(default_factory=Offer)

    @property
    def offer(self) -> Offer:
        """The operator's functions, which are all the code that a job may call."""
        return self._offer

    def offering(self, functions: Mapping[str, "Simulator"]) -> Self:
        limits = self.model_copy()
        limits._offer = Offer(functions)
        return limits
