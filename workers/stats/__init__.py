"""Log weights, mergeable means, diagnostics and the stop rule."""
