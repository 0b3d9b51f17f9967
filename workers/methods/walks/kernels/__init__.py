"""The inner loops of the walk samplers: ways to grow walks, and the tree in which pivots move them."""
