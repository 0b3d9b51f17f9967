"""The pilots that find the mass of an integrand, a density or an event. Methods say what follows each."""
