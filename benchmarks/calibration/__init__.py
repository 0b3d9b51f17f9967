"""Do the error bars hold? Every kind and method over many seeds, on problems with exact answers."""
