"""What the service keeps, in SQLite or in PostgreSQL.

A `Store` runs transactions. The queries are plain functions of a `Connection`, written once for both databases:
see `jobs`, `queue`, `sweeps`, `datasets`, `keys` and `documents`.
"""
