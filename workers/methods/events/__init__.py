"""Samplers for the probability of an event, all in the standard normal coordinates behind its variables."""
