"""The cost model: roughly how many nanoseconds things take, and how much work makes a chunk.

A clock would make results depend on the machine, so chunk sizes and pilot budgets come from these figures instead.
They were measured on one AVX2 core, and need only be right within a factor of two or three. An algorithm states its
cost as a count of these operations, and its budget as a number of chunks.
"""

# For each element of a NumPy array.
ARITHMETIC = 1.0
UNIFORM_DRAW = 2.5
EXPONENTIAL = 5.0
"""Or a logarithm."""
NORMAL_DRAW = 9.0
SPECIAL_FUNCTION = 15.0
"""A power, a hyperbolic function or the normal quantile."""
TALLY = 15.0
"""Adding one value to a `Mean` that keeps its extremes."""
RESAMPLING = 20.0
MULTIPLY_ADD = 0.2
"""Inside a matrix product."""

NUMPY_CALL = 1500.0
"""For each call, whatever the size of its arrays."""

# Inside a compiled kernel.
SCALAR_OPERATION = 0.5
UNPREDICTABLE_BRANCH = 5.0

# Growing a lattice walk by one step.
INTERLEAVED_STEP = 3.0
"""With many short walks side by side on a grid. A step within a stride costs the same."""
STRIDE_CHOICE = 10.0
GUIDED_CHOICE = 15.0
SITE_LOOKUP = 4.0
"""For each neighbour, in a hash table."""
TORUS_SITE_LOOKUP = 10.0
TREE_NODE = 2.5
"""For each dimension of a node that a pivot move visits."""

# For one spin configuration among 64 that move together.
SWEEP_SITE, SWEEP_LINK = 0.14, 0.03
MULTISPIN_LINK = 0.008
"""In a sweep of 512 together, with a bit for each spin."""
MULTICANONICAL_SITE = 1.5
GENERAL_COUPLINGS = 4.0
"""The factor for a sweep that cannot use a table of chances."""
CLUSTER_SITE, CLUSTER_LINK = 1.0, 0.6
MEASURE_SITE, MEASURE_SITE_COLOR, MEASURE_LINK = 0.2, 0.05, 0.1
# For each colour, in placing the spins of one configuration.
PLACE_SITE, PLACE_LINK = 4.0, 2.0

FIRST_CHUNK = 2e6
"""Short, so that a job shows an estimate at once."""
FULL_CHUNK = 6e7
"""Long enough to hide the cost of sending it, and short enough for jobs to take turns."""
LONGEST_CHUNK = 40 * FULL_CHUNK
"""For work that cannot be divided, such as one large population."""

FIRST_CHUNK_SAMPLES = 4096
"""Fewer can miss a tail altogether, and so end a job on an error bar that is too small."""
_GROWTH = 1.5
_ROUNDS_BEHIND, _LONGEST_ROUND_CHUNKS = 16, 160


def affordable(each: float, chunks: float = 1.0, least: int = 1, most: int = 2**62) -> int:
    """How many things that cost `each` fit in so many full chunks, kept between `least` and `most`."""
    return int(min(max(chunks * FULL_CHUNK / each, least), most))


def chunk_size(position: int, sample_nanoseconds: float, room: int | None) -> int:
    """Samples for a chunk of independent draws: few at first, for a quick estimate, then a full chunk's worth."""
    first = max(FIRST_CHUNK_SAMPLES, FIRST_CHUNK / sample_nanoseconds)
    size = min(affordable(sample_nanoseconds), int(first * _GROWTH ** min(position, 40)))
    return size if room is None else min(size, room)


def round_chunks(number: int) -> float:
    """The full chunks of work that each chain should do in this round, of a job that goes on round after round.

    Rounds cannot be sent as blocks, so they grow instead. Each stays a small part of the job so far, which bounds
    how far the job overshoots its target.
    """
    growth = (1 + 1 / _ROUNDS_BEHIND) ** min(max(number - _ROUNDS_BEHIND, 0), 200)
    return min(growth, _LONGEST_ROUND_CHUNKS)
