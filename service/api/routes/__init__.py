"""The HTTP routes, one module a subject. What they share is on `request.app.state`."""
