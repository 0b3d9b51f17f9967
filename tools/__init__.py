"""Programs for developers. The product does not import them."""
