"""Ordinary differential equations as nodes of the graph, solved inside kernels.

`system.py` makes the node, `stepper.py` writes the adaptive solver, and `adjoint.py` its gradient.
"""

from workers.language.equations.problem import SOLVER, Accuracy
from workers.language.equations.system import solution

__all__ = ["SOLVER", "Accuracy", "solution"]
