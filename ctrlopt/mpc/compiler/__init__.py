"""Compile the kernels with numba, and call them. This room imports only the kernels.

`binding` uses numba's public interface alone. `native` is the one module that reaches into numba's
and llvmlite's internals, for speed; if it fails in any way, `binding` does without it.
"""
