"""Measurements, each run as `python -m benchmarks.NAME` and printing a Markdown table."""
