"""The life cycle of jobs, from intake to their last result."""
