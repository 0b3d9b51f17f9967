"""Adaptive integration: a pilot learns a proposal, which is frozen and then fed quasi-random points."""
