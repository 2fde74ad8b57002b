"""The checks that set a status, from the user's problem alone, whatever the method.

`optimality` measures a candidate, `rays` finds that the objective is unbounded, and `verdicts` joins
them with the check of infeasibility. `local` is for problems that are not convex. Every threshold is
in `tolerances`.

It may import `form` and `linear`. Only `driver` imports it.
"""
