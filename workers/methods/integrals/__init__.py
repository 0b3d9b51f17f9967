"""Integrals: the tally that all their methods share, and independent draws."""
