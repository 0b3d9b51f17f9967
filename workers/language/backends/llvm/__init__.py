"""The compiler from graphs to fused vector loops. `docs/compiler.md` explains it."""
