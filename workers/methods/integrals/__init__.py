"""Integrals: the tally that all their methods share, and the loops over independent and quasi-random points."""
