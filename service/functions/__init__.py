"""The operator's functions: Python files and modules, and the models of UM-Bridge servers."""
