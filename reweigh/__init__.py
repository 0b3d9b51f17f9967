"""Reweigh: Monte Carlo estimates with error bars that hold."""
