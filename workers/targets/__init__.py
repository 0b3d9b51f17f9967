"""What samplers draw from: lattices, spin systems, densities and Markov processes."""
