"""Samplers of self-avoiding walks."""
