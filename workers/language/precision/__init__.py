"""Evaluate a few points in three arithmetics, to learn what rounding does to an expression.

`Arithmetic` is float64. `Perturbed` adds random errors of a few ulp to each operation, which shows cheaply where
rounding could matter (Vignes 1993). `precise.Precise` then settles whether it does.
"""

from workers.language.precision.arithmetic import Arithmetic, Array, Perturbed, Plan, Trace, floats

__all__ = ["Arithmetic", "Array", "Perturbed", "Plan", "Trace", "floats"]
