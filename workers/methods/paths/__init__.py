"""Paths of a Markov chain: particle filters and stopped processes."""
