"""HTTP: the application, its routes, access and streams."""
