"""Importance sampling for jobs whose every point is a run of a user's simulator, and so is dear."""
