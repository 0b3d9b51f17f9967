"""The `autologistic` model of `posterior`."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from workers.arrays import Floats
from workers.core.phase import Problem
from workers.errors import SpecError
from workers.fields import Spec
from workers.kinds.base import Auto, Method
from workers.kinds.density import DensityModel, estimate_names
from workers.kinds.dynamic import Mcdwis
from workers.kinds.mathematics import Formulas, OptionalFormulas
from workers.kinds.methods import unsuited
from workers.kinds.spins import Boundary
from workers.language import Scope
from workers.limits import Limits
from workers.methods.dynamic.dwis import most_members
from workers.methods.dynamic.mcdwis_pilot import McdwisPilot
from workers.targets.autologistic import Autologistic

Row = Annotated[list[float | None], Field(min_length=1, fail_fast=True)]


class AutologisticModel(Spec):
    """A binary map with p(s) ∝ exp(alpha Σ sᵢ + beta Σ sᵢsⱼ), over spins ±1 and pairs of adjacent cells."""

    type: Literal["autologistic"]
    """The type of model."""
    observed: list[Row] = Field(min_length=1, fail_fast=True)
    """The map's rows, of ±1 or else of 0 and 1, where 0 stands for −1. A null is outside the region."""
    boundary: Boundary = "free"
    """Whether the map wraps around."""
    variables: Formulas
    """The priors of `alpha` and `beta`, and of anything that those depend on."""
    expectations: OptionalFormulas = None
    """Named expressions whose posterior means are estimated too."""

    def problem(self, scope: Scope, method: Method, limits: Limits) -> Problem:
        method = Mcdwis(name="mcdwis") if isinstance(method, Auto) else method
        if not isinstance(method, Mcdwis):
            raise unsuited(method, "an autologistic model", "mcdwis")
        priors = DensityModel(type="density", variables=self.variables, expectations=self.expectations)
        prior = priors.density(scope, method, posterior=True)
        prior.space.scope.check_unused_definitions()
        for name in ("alpha", "beta"):
            if name not in prior.space.labels:
                raise SpecError("/model/variables", f"Give a prior for '{name}', as a single number's distribution.")
        model = Autologistic(prior, self._spins(limits), self.boundary == "periodic")
        rules = method.rules(method.burn_in, method.iterations, most_members(prior, method.iterations))
        start = McdwisPilot(rules, method.auxiliary_samples, method.ratio == "one_step")
        return Problem(model, start, method.name, estimate_names(prior))

    def _spins(self, limits: Limits) -> Floats:
        width = len(self.observed[0])
        for index, row in enumerate(self.observed):
            if len(row) != width:
                raise SpecError(f"/model/observed/{index}", f"This row has {len(row)} cells, and the first {width}.")
        if (cells := width * len(self.observed)) > limits.max_sites:
            raise SpecError("/model/observed", f"The map has {cells:,} cells; the limit is {limits.max_sites:,}.")
        grid = np.array(self.observed, dtype=float)
        if np.isnan(grid).all():
            raise SpecError("/model/observed", "Every cell is null, so the region is empty.")
        low = -1 if (grid == -1).any() else 0
        for row_index, column in np.argwhere((grid != 1) & (grid != low) & ~np.isnan(grid))[:1]:
            detail = f"This cell is {grid[row_index, column]:g}. Use −1 and 1, or 0 and 1, and null outside the region."
            raise SpecError(f"/model/observed/{row_index}/{column}", detail)
        return np.where(grid == low, -1.0, grid)
