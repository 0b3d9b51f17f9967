"""What a sampler can state about its estimates. `workers.stats.verdict` alone decides what follows from it.

Facts are plain data, so a pilot can hand them on to the phase that reports. Each is `about` some estimates, by name,
or about `ALL`. A field with a number for each estimate may also be one number for all of them.
"""

import math
from typing import Final

from workers.arrays import Floats
from workers.core.records import Record
from workers.result import Code
from workers.stats.blind_spots import BlindSpots
from workers.stats.mean import Mean

ALL: Final = None


class Fact(Record):
    """Something that a sampler knows, and that bears on whether its error bars hold."""

    about: tuple[str, ...] | None


# How the estimates were made.


class Averaged(Fact):
    """The estimates are the rows of `mean`, over independent units. Their most influential terms are examined."""

    about: tuple[str, ...]
    mean: Mean
    samples: float
    """The effective number of samples behind the units. If all agree, a share of 3 / `samples` may still differ."""
    logarithmic: bool = False
    """Whether the estimates are the logarithms of the means."""
    dependents: tuple[str, ...] = ()
    """Other estimates that fail if these do, as self-normalised means fail with their weights."""


class Exponential(Fact):
    """The estimate is exp(`logarithm` + `log_factor`), so the two share an error bar and a verdict."""

    about: tuple[str]
    logarithm: str
    log_factor: float = 0.0


class IndependentRuns(Fact):
    """The estimate is the best of several searches. It has no error bar: the evidence is that the runs agree."""

    about: tuple[str]
    shortfalls: Floats
    """How far each run fell short of the best, in the order in which they ran."""
    rounding: float
    """Shortfalls up to this count as none."""


class PopulationAgreement(Fact):
    """The units are populations, and `agreement` is 1 / (1 + the relative variance of their total weights)."""

    agreement: float


class ChainAgreement(Fact):
    """The units are Markov chains, and `r_hat` is the largest ratio of a quantity's spread over all of them to its
    spread within one (Gelman and Rubin 1992)."""

    r_hat: float


# What holds by construction.


class Constant(Fact):
    """The terms cannot vary, so an error of zero, or a value of zero, is exact."""


class Bounded(Fact):
    """The terms are bounded, so their variance is finite whatever shape is fitted to their tail."""


class Range(Fact):
    """The true value lies in this range, as a probability lies under 1. Values and intervals are kept inside it."""

    low: float = -math.inf
    high: float = math.inf


class StepSize(Fact):
    """The terms change in steps of up to `sizes`, which may be too rare to have been drawn, as in a cold system.

    Without this fact, terms that all agree are taken to have steps as large as their value.
    """

    sizes: Floats | float


class ErrorFloor(Fact):
    """The standard errors are at least this, for a reason that the scatter of the samples cannot show."""

    errors: Floats | float


# What was measured beside the estimates.


class LargestTerm(Fact):
    """The largest |term| of all `count` samples is exp(`log_ratios`) times the mean |term|."""

    log_ratios: Floats | float
    count: int


class LowerBound(Fact):
    """The true value is known to be at least `bound`. An estimate well below it has missed part of the mass."""

    bound: float
    message: str
    """Shown only if the estimate contradicts the bound."""


class Bias(Fact):
    """The estimates may be off by about `sizes`, in their own units, however many samples are drawn.

    Examples are mass that the proposal cannot reach, paths that were cut off, and a sub-expression lost to rounding.
    An estimate is unreliable once its bias is comparable to its standard error. Give infinity for an unknown size.
    """

    code: Code
    message: str
    sizes: Floats | float
    in_error_bar: bool = False
    """Add the bias to the standard error instead, and leave the estimate reliable. For a size that is well known."""


class OtherPoints(Fact):
    """Points from elsewhere, such as a pilot, show what terms a run of `count` samples has yet to meet."""

    spots: BlindSpots
    count: int


# What needs no further judgement.


class Fault(Fact):
    """The method is known to have failed: a search has not settled, a tail does not decay, a filter collapsed."""

    code: Code
    message: str


class Note(Fact):
    """Something worth telling the user that leaves the estimates reliable."""

    code: Code
    message: str
