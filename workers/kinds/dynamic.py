"""The dynamic weighting methods and their options."""

import math
from typing import Annotated, Literal

from pydantic import Field

from workers.core.phase import Problem
from workers.errors import SpecError
from workers.fields import ANY_CASE, WHOLE
from workers.kinds.base import Method
from workers.kinds.density import estimate_names
from workers.kinds.methods import check_searchable
from workers.methods.dynamic.density import DynamicPlan
from workers.methods.dynamic.dwis import most_members
from workers.methods.dynamic.population import Rules
from workers.methods.dynamic.weighting import Sizes
from workers.methods.pilots.density import DensityPilot
from workers.methods.pilots.gradient import has_gradient
from workers.targets.density import Density

Size = Annotated[int, Field(ge=2, le=1_000_000), WHOLE]
SizeRange = Annotated[list[Size], Field(min_length=2, max_length=2, fail_fast=True)]


class DynamicWeighting(Method):
    """The options that all dynamic weighting methods share."""

    population: SizeRange | None = None
    """`[N_low, N_up]`: members lighter than the total weight / N_up are pruned, and those heavier than the total /
    N_low are split. By default it is chosen, and grows as the job runs."""
    population_limits: SizeRange | None = None
    """`[N_min, N_max]`, hard limits on the size. By default `[N_low, 2 × N_up]`."""
    critical_weight: float = Field(10.0, ge=0)
    """W_c: θ is 1 while the upper weight bound is at most this, and 0 beyond. Weights start at 1 on average."""
    ratio_bound: Annotated[float, Field(ge=1)] | None = 2.0
    """The largest factor that a move's Metropolis–Hastings ratio may put on a weight. 1 gives Metropolis proposals;
    null gives the unbounded move, whose weights have heavy tails."""
    proposal: Annotated[Literal["fitted", "random_walk"], ANY_CASE] = "fitted"
    """Independent draws from a mixture that a pilot fits, or steps scaled by that mixture."""

    def rules(self, burn_in: int, iterations: int, most: int) -> Rules:
        """`most` is how many members fit in memory."""
        bound, walk = self.ratio_bound or math.inf, self.proposal == "random_walk"
        return Rules(self._sizes(most), self.critical_weight, bound, walk, burn_in, iterations)

    def _sizes(self, most: int) -> Sizes | None:
        if not self.population:
            if self.population_limits:
                raise SpecError("/method/population_limits", "Give 'population' too.")
            return None
        low, up = self.population
        least, largest = self.population_limits or (low, 2 * up)
        if low >= up:
            raise SpecError("/method/population", "N_low must be less than N_up.")
        if least > up or largest < low or largest < 2 * least:
            detail = "The limits must overlap 'population', and N_max must be at least twice N_min."
            raise SpecError("/method/population_limits", detail)
        if max(up, 2 * low, 2 * least) > most:
            raise SpecError("/method/population", f"A population of this job can hold at most {most:,} members.")
        return Sizes(low, up, least, largest)


class Dwis(DynamicWeighting):
    """Dynamically weighted importance sampling: R-type moves in turn with population control."""

    name: Literal["dwis"]
    """The method's name."""
    burn_in: Annotated[int, Field(ge=0, le=1000), WHOLE] = 4
    """Iterations of each population that enter no estimate."""
    iterations: Annotated[int, Field(ge=1, le=1000), WHOLE] = 16
    """Iterations after the burn-in."""


class Mcdwis(DynamicWeighting):
    """DWIS for a likelihood whose normalising constant is unknown, and is estimated from simulated data."""

    name: Literal["mcdwis"]
    """The method's name."""
    burn_in: Annotated[int, Field(ge=0, le=1000), WHOLE] = 1
    """Iterations of each population that enter no estimate."""
    iterations: Annotated[int, Field(ge=1, le=1000), WHOLE] = 6
    """Iterations after the burn-in."""
    auxiliary_samples: Annotated[int, Field(ge=1, le=1000), WHOLE] = 1
    """Independent maps simulated for each move."""
    ratio: Annotated[Literal["bridged", "one_step"], ANY_CASE] = "bridged"
    """Whether each map is annealed from the proposed parameters to the present ones, or used as it is drawn."""


class Sdwis(DynamicWeighting):
    """Sequential DWIS: climbs a ladder of temperatures, with DWIS at each level."""

    name: Literal["sdwis"]
    """The method's name."""
    iterations: Annotated[int, Field(ge=0, le=1000), WHOLE] = 1
    """R-type moves at each level. With none, only population control is left."""


def dynamic_problem(density: Density, method: Dwis | Sdwis) -> Problem:
    advice = f"Use the method {'auto' if has_gradient(density) else 'importance'}."
    check_searchable(density.space.dimension, "/model/variables", advice)
    if isinstance(method, Dwis):
        rules = method.rules(method.burn_in, method.iterations, most_members(density, method.iterations))
    else:
        rules = method.rules(0, method.iterations, most_members(density, 1))
    return Problem(density, DensityPilot(DynamicPlan(method.name, rules)), method.name, estimate_names(density))
