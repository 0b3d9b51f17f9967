"""The `ising` and `potts` models of `partition_function`."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from workers.arrays import Floats, Ints
from workers.core.phase import Phase, Problem
from workers.errors import SpecError
from workers.fields import ANY_CASE, WHOLE, Count, Spec
from workers.kinds.base import Auto, Method
from workers.kinds.dynamic import Sdwis
from workers.kinds.methods import Ais, FlatHistogram, Sis, Smc, check_compiled, check_particles, unsuited
from workers.limits import Limits
from workers.methods.dynamic.spins import SpinSdwisPilot
from workers.methods.spins import auto
from workers.methods.spins.ais import SpinAisPilot
from workers.methods.spins.levels import Levels
from workers.methods.spins.settings import MULTICANONICAL, POPULATION
from workers.methods.spins.sis import SpinSisPilot
from workers.methods.spins.smc import SpinSmcPilot
from workers.methods.spins.tally import ESTIMATES
from workers.methods.spins.wang_landau import FlatHistogramPilot
from workers.result import Code, JobWarning
from workers.targets.spins import SpinSystem, grid_edges

MOST_EDGES, MOST_PARTICLES, MOST_SITE_COLORS = 500_000, 2**20, 2**23
LARGEST_ENERGY = 1e100
# Flips are decided in float32, which beyond this cannot tell a weak coupling from the rounding of a strong one.
LARGEST_BETA = 1e6

Energy = Annotated[float, Field(ge=-LARGEST_ENERGY, le=LARGEST_ENERGY)]
Edge = Annotated[list[Energy], Field(min_length=2, max_length=3, fail_fast=True)]
Boundary = Annotated[Literal["periodic", "free"], ANY_CASE]


class SpinModel(Spec):
    """The fields that Ising and Potts models share."""

    type: str
    beta: float
    """Inverse temperature; it may be zero or negative."""
    coupling: Energy = 1.0
    """J of every edge of a grid, and of each listed edge that gives none. Positive values align neighbours."""
    shape: Annotated[list[Count], Field(min_length=1, max_length=3, fail_fast=True)] | None = None
    """The sides of a grid of one to three dimensions. Give either this, or `sites` and `edges`."""
    boundary: Boundary = "periodic"
    """Whether a grid wraps around."""
    sites: Count | None = None
    """The number of sites of a graph, which are numbered from 0."""
    edges: Annotated[list[Edge], Field(max_length=MOST_EDGES, fail_fast=True)] | None = None
    """The graph's edges, each `[i, j, J]` or `[i, j]`. List an edge once: repeats add up."""
    measure: list[Annotated[Literal["heat_capacity", "susceptibility", "binder"], ANY_CASE]] = Field(
        [], max_length=8, fail_fast=True
    )
    """Fluctuations to estimate too."""

    def notes(self) -> tuple[JobWarning, ...]:
        if not self.shape or self.boundary != "periodic" or min(self.shape) > 2:
            return ()
        message = (
            "A periodic side of 2 joins its sites twice, and one of 1 joins each site to itself. "
            "If that is not meant, drop the side or use a free boundary."
        )
        return (JobWarning(code=Code.SHORT_SIDE, message=message),)

    def system(self, colors: int, field: float | list[float] | None, limits: Limits) -> SpinSystem:
        """Only the Ising model has a `field`."""
        if (self.shape is None) == (self.sites is None) or (self.sites is None) != (self.edges is None):
            raise SpecError("/model", "Give either 'shape' for a grid, or both 'sites' and 'edges' for a graph.")
        shape = tuple(self.shape or [self.sites or 0])
        most = min(limits.max_sites, MOST_SITE_COLORS // colors)
        if math.prod(shape) > most:
            pointer = "/model/shape" if self.shape else "/model/sites"
            raise SpecError(pointer, f"The model has {math.prod(shape):,} sites; the limit is {most:,}.")
        if self.shape:
            edges = grid_edges(shape, self.boundary == "periodic")
            couplings = np.full(edges.shape[1], self.coupling)
        else:
            edges, couplings = self._listed_edges(shape[0])
        if isinstance(field, list) and len(field) != math.prod(shape):
            detail = f"'field' has {len(field):,} numbers, but the model has {math.prod(shape):,} sites."
            raise SpecError("/model/field", f"{detail} Give one number, or one for each site.")
        fields = np.full(math.prod(shape), field or 0.0)
        measured = tuple(dict.fromkeys(self.measure))
        system = SpinSystem(shape, edges, couplings, fields, colors, self.beta, field is not None, measured)
        _check_beta(system, self.beta, "/model/beta")
        return system

    def _listed_edges(self, sites: int) -> tuple[Ints, Floats]:
        edges = self.edges or []
        if self.coupling != 1 and edges and all(len(edge) == 3 for edge in edges):
            raise SpecError("/model/coupling", "Every edge gives its own J, so 'coupling' would have no effect.")
        table = np.array([edge if len(edge) == 3 else [*edge, self.coupling] for edge in edges]).reshape(-1, 3)
        ends = table[:, :2]
        for row, column in np.argwhere((ends < 0) | (ends >= sites) | (ends % 1 != 0))[:1]:
            detail = f"There is no site {ends[row, column]:.12g}: sites are whole numbers from 0 to {sites - 1}."
            raise SpecError(f"/model/edges/{row}/{column}", detail)
        return ends.T.astype(np.intp), table[:, 2]


class IsingModel(SpinModel):
    """Spins s = ±1 with H = −Σ J sᵢsⱼ − Σ fieldᵢ sᵢ, and Z = Σ exp(−beta H)."""

    type: Literal["ising"]
    """The model's name."""
    field: Energy | Annotated[list[Energy], Field(min_length=1, max_length=MOST_EDGES, fail_fast=True)] = 0.0
    """The external field: one number, or one for each site. A grid's sites are numbered row by row."""


class PottsModel(SpinModel):
    """Spins of several colours with H = −Σ J [sᵢ = sⱼ], and Z = Σ exp(−beta H)."""

    type: Literal["potts"]
    """The model's name."""
    colors: Annotated[int, Field(ge=2, le=256), WHOLE]
    """The number of states of a spin."""


def spin_problem(model: IsingModel | PottsModel, method: Method, limits: Limits) -> Problem:
    colors, field = (2, model.field) if isinstance(model, IsingModel) else (model.colors, None)
    system = model.system(colors, field, limits)
    check_compiled(method, "spins")
    most = min(MOST_PARTICLES, POPULATION.most_spins // system.sites)
    estimates = (*ESTIMATES, *system.measured)
    start: Phase[SpinSystem, Any]
    match method:
        case Auto():
            return Problem(system, auto.first_phase(system), "smc", estimates, model.notes())
        case Sis():
            start = SpinSisPilot()
        case Ais():
            start = SpinAisPilot()
        case Smc():
            check_particles(method.particles, most)
            start = SpinSmcPilot(particles=method.particles)
        case Sdwis():
            start = SpinSdwisPilot(rules=method.rules(0, method.iterations, most))
        case FlatHistogram():
            start = FlatHistogramPilot(_levels(system, tuple(method.betas or ())))
        case _:
            raise unsuited(method, "a spin model", "auto, sis, ais, smc, sdwis or flat_histogram")
    return Problem(system, start, method.name, estimates, model.notes())


def _levels(system: SpinSystem, betas: tuple[float, ...]) -> Levels:
    for place, beta in enumerate(betas):
        _check_beta(system, beta, f"/method/betas/{place}")
    levels = Levels.of(system, betas)
    if levels.too_coarse:
        detail = (
            f"The energies of this model do not fall on {MULTICANONICAL.most_levels:,} evenly spaced levels, and at "
            "this beta bins would be too wide. Use the method 'smc', a smaller beta or fewer sites."
        )
        raise SpecError("/method", detail)
    return levels


def _check_beta(system: SpinSystem, beta: float, pointer: str) -> None:
    if (size := abs(beta) * system.strongest) > LARGEST_BETA:
        raise SpecError(
            pointer, f"beta times the largest coupling or field is {size:.3g}; the limit is {LARGEST_BETA:g}."
        )
