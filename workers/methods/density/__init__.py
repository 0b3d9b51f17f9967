"""Evidence and posteriors of a density: a tempering pilot, then importance sampling, AIS or SMC."""
