"""Reusable parts of samplers: the SMC loop, tempering, fitted mixtures and quasi-random points."""
