"""HTTP and state: routes, access, the scheduler and the store."""
