"""Two ways to run a graph: NumPy, which is the reference, and machine code made by LLVM."""
