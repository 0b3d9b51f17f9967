"""Which method `auto` picks for walks."""

from workers.methods.walks.flat_histogram import FLAT_HISTOGRAM
from workers.methods.walks.joining import JOINED_HALVES
from workers.methods.walks.kernels import interleaved
from workers.methods.walks.kernels.flat_tours import grid_cells
from workers.methods.walks.pivot_with_perm import PIVOT_WITH_PERM
from workers.methods.walks.settings import FLAT, JOINING, PIVOT
from workers.targets.walks import Walks

LONGEST_ROSENBLUTH = 25
LONGEST_PERM = 300
"""Beyond this, pivots give the size of a walk far sooner than growth does."""
LONGEST_COUNTED = 2000
"""Beyond this, counts would take most of the time, so they are given only on request."""
COLLAPSED = 1.3
"""From this multiple of the collapse point, the weights of `perm` have a heavy tail."""
LONGEST_FLAT = 200


def choose(walks: Walks, can_pivot: bool) -> str:
    """The name of the fastest method."""
    if (walks.sequence or walks.beta > COLLAPSED * walks.lattice.collapse) and walks.steps <= LONGEST_FLAT:
        return FLAT_HISTOGRAM
    if can_pivot and walks.steps > LONGEST_COUNTED:
        return "pivot"
    if walks.is_plain and walks.steps >= JOINING.grown_sites:
        return JOINED_HALVES
    # Attraction helps growth and hinders pivots.
    if can_pivot and walks.steps > LONGEST_PERM and walks.beta <= 0:
        return PIVOT_WITH_PERM
    if walks.steps <= LONGEST_ROSENBLUTH and interleaved.suits(walks):
        return "rosenbluth"
    return "perm"


def flat_obstacle(walks: Walks) -> str | None:
    """What keeps the tables of a flat histogram from fitting in memory, if anything does."""
    if walks.steps > FLAT.longest or grid_cells(walks) > FLAT.most_cells:
        return f"walks of over {FLAT.longest} steps, or of over 250 on the cubic lattice or a torus"
    return None


def pivot_obstacle(walks: Walks) -> str | None:
    """What keeps pivots from reaching all walks in good time, if anything does."""
    if walks.side:
        return "a torus that the walk can wrap, where pivots cannot reach every walk"
    if walks.sequence or not walks.steps_are_alike:
        return "walks with a wall, a force, stiffness or a sequence"
    multiples = (multiple for steps, multiple in PIVOT.allowed_betas if walks.steps <= steps)
    limit = walks.lattice.collapse * next(multiples, PIVOT.allowed_beta_when_long)
    if walks.beta > limit:
        return f"walks of this length with beta above {limit:g}, which pivots can hardly move"
    return None
