"""Rewritings of the graph that keep its meaning: stable forms, cheaper sums, and a wider range."""
