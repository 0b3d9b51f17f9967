"""Measures with their parameters bound and checked. `base.Distribution` says what each offers."""

from workers.language.distributions.base import Distribution
from workers.language.distributions.catalogue import MEASURES
from workers.language.distributions.choices import Choice
from workers.language.distributions.elliptical import MultivariateNormal
from workers.language.distributions.interval import Interval
from workers.language.distributions.univariate import FAMILIES, Univariate

__all__ = ["FAMILIES", "MEASURES", "Choice", "Distribution", "Interval", "MultivariateNormal", "Univariate"]
