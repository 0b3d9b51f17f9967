"""Samplers of Ising and Potts models."""
