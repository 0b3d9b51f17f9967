"""The loops that all samplers share, and a package of algorithms for each family of jobs."""
