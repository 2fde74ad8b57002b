"""Dual active-set methods on the problem with its states eliminated.

`rounds` runs one of two methods and asks the judge. `free_set` factors the Hessian of the free
inputs, which are few under an ℓ1 cost. `range_space` factors a matrix of the pinned terms, which are
few without one. This room may import the judge and the Riccati recursion.
"""
