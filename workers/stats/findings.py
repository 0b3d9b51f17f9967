"""Superseded by `workers.stats.tally.ChunkTally`."""

from workers.stats.tally import ChunkTally

Findings = ChunkTally
