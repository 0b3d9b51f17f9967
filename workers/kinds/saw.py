"""The `saw` kind, and the `saw` model of `partition_function`."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from workers.core.phase import Phase, Problem
from workers.errors import SpecError
from workers.fields import ANY_CASE, WHOLE, Spec
from workers.kinds.base import Auto, ByName, JobSpec, Method
from workers.kinds.methods import Smc, check_particles, unsuited
from workers.limits import Limits
from workers.methods.walks import interleaved
from workers.methods.walks.growth import Growth
from workers.methods.walks.paired import PAIRED, PairedPilot
from workers.methods.walks.perm import PermPilot
from workers.methods.walks.pivot import Pivot as PivotChains
from workers.methods.walks.population import largest_population
from workers.methods.walks.resampled import ResampledPilot
from workers.methods.walks.tally import PROBABILITY
from workers.targets.lattices import CONTACTS, EXTENSION, GYRATION, LATTICES, LatticeName, Walks
from workers.targets.sites import LONGEST_WALK

COUNTS = ("z", "log_z", PROBABILITY)
# Where `auto` changes from one method to the next.
LONGEST_ROSENBLUTH, LONGEST_PERM, LONGEST_COUNTED = 25, 300, 2000
# Pivots move a compact walk so slowly that a chain would not forget its start. So up to each of these lengths, they
# are allowed only this multiple of the beta at which walks collapse.
PIVOT_BETAS = ((30, 2.0), (100, 1.0), (LONGEST_WALK, 0.5))


class SimpleGrowth(Method):
    """Independent walks. Each step picks among all neighbours (`naive`), all but the last site (`non_reversing`),
    or the free ones (`rosenbluth`)."""

    name: Literal["naive", "non_reversing", "rosenbluth"]
    """The method's name."""


class Perm(Method):
    """Growth that prunes light walks and clones heavy ones, guided by what a pilot learnt."""

    name: Literal["perm"]
    """The method's name."""


class Pivot(Method):
    """Markov chains that turn part of a walk about one of its sites: the size of very long walks, but no counts."""

    name: Literal["pivot"]
    """The method's name."""


GrowthMethod = SimpleGrowth | Perm


class WalkFields(Spec):
    steps: Annotated[int, Field(ge=1, le=LONGEST_WALK), WHOLE]
    """The length of the walk."""
    lattice: Annotated[LatticeName, ANY_CASE] = "square"
    """`king` is the square lattice with diagonal steps, which may cross. The shortest step has length 1."""
    beta: float = Field(0.0, ge=-1000, le=1000)
    """A walk has the weight e^beta for each pair of neighbouring sites that it visits but does not step between."""
    torus: Annotated[int, Field(ge=3, le=2**53), WHOLE] | None = None
    """Wraps the lattice after this many unit cells in each direction. Distances are measured unwrapped."""
    measure: list[Annotated[Literal["mean_squared_radius_of_gyration", "mean_contacts"], ANY_CASE]] = Field(
        [], max_length=8, fail_fast=True
    )
    """Further estimates to give. They take time, so they are left out unless named."""

    def walks(self, pointer: str, limits: Limits, wanted: str | None = None) -> Walks:
        """`pointer` locates these fields in the job, and `wanted` is an estimate that it names elsewhere."""
        lattice = LATTICES[self.lattice]
        if self.steps > limits.max_walk_steps:
            raise SpecError(f"{pointer}/steps", f"A walk may have at most {limits.max_walk_steps} steps.")
        if self.torus and self.steps >= (sites := lattice.sites(self.torus)):
            detail = f"This torus has {sites} sites, so no self-avoiding walk on it has more than {sites - 1} steps."
            raise SpecError(f"{pointer}/steps", detail)
        # A walk cannot even touch itself around a larger torus.
        side = self.torus if self.torus and self.torus <= self.steps + 1 else 0
        extras = [name for name in (GYRATION, CONTACTS) if name in (*self.measure, wanted)]
        return Walks(lattice, self.steps, float(self.beta), side, (EXTENSION, *extras))


class SawModel(WalkFields):
    """Self-avoiding walks from one site. Z is their number, or their total weight under `beta`."""

    type: Literal["saw"]
    """The model's type."""


class SawJob(WalkFields, JobSpec):
    """The size and the number of self-avoiding walks."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"kind": "saw", "steps": 20, "method": "rosenbluth", "seed": 7}]}
    )

    kind: Literal["saw"]
    """The kind of job."""
    method: Annotated[Auto | SimpleGrowth | Perm | Smc | Pivot, ByName()] = Auto()
    """How to sample. `auto` gives counts up to 2,000 steps, and beyond that if `stop.on` names one."""

    def build(self, limits: Limits) -> Problem:
        walks = self.walks("", limits, self.stop.on)
        obstacle = "a job that stops on a count, since it gives none" if self.stop.on in COUNTS else _no_pivot(walks)
        if isinstance(self.method, Pivot) and obstacle:
            raise unsuited(self.method, obstacle, "'perm'")
        # Attraction helps growth and hinders pivots.
        long = walks.steps > (LONGEST_COUNTED if walks.beta > 0 else LONGEST_PERM)
        pivots = isinstance(self.method, Auto) and long and not obstacle
        if isinstance(self.method, Pivot) or (pivots and walks.steps > LONGEST_COUNTED):
            return Problem(walks, PivotChains(), "pivot", walks.observables)
        start, method = (PairedPilot(), PAIRED) if pivots else _growth(walks, self.method)
        return Problem(walks, start, method, (EXTENSION, *COUNTS, *walks.observables[1:]))


def count_problem(model: SawModel, method: Method, limits: Limits) -> Problem:
    walks = model.walks("/model", limits)
    return Problem(walks, *_growth(walks, method), ("log_z", "z", *walks.observables, PROBABILITY))


def _no_pivot(walks: Walks) -> str | None:
    """What keeps pivots from reaching all walks in good time, if anything does."""
    if walks.side:
        return "a torus that the walk can wrap, where pivots cannot reach every walk"
    limit = walks.lattice.collapse * next(share for steps, share in PIVOT_BETAS if walks.steps <= steps)
    if walks.beta > limit:
        return f"walks of this length with beta above {limit:g}, which pivots can hardly move"
    return None


def _growth(walks: Walks, method: Method) -> tuple[Phase[Walks, Any], str]:
    """The first phase and the name of a method that counts."""
    if isinstance(method, SimpleGrowth):
        return Growth(method.name, method.backend == "compiled"), method.name
    if isinstance(method, Smc):
        check_particles(method.particles, largest_population(walks))
        return ResampledPilot(method.particles), "smc"
    if not isinstance(method, Auto | Perm):
        raise unsuited(method, "walks", "'rosenbluth', 'perm' or 'smc'")
    if isinstance(method, Auto) and walks.steps <= LONGEST_ROSENBLUTH and interleaved.suits(walks):
        return Growth("rosenbluth"), "rosenbluth"
    return PermPilot(), "perm"
