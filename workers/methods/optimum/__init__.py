"""The search for a global optimum: tempering, then a local polish, in independent runs."""
