"""Dynamically weighted importance sampling (Liang 2002)."""
