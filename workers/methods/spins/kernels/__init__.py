"""The inner loops of the spin samplers, which move 64 configurations at once."""
