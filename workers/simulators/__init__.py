"""Users' own functions: what is known of each, the processes that run them, and the count of their evaluations."""
