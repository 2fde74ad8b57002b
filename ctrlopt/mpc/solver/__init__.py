"""What is computed once for a design, and plans from the kernels' outcomes.

It imports `design`, `kernels` and `compiler`. The other rooms use it through `runner.Runner`.
"""
