"""How any job runs: phases, the fold over their chunks, and the records that checkpoints hold."""
