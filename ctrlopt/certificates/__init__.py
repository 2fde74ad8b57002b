"""Proofs of convergence rates. `certify`, `tune`, `max_step` and `rate_map` are in `ctrlopt` itself."""

from ctrlopt.certificates.closed_forms import small_steps, step_bound

__all__ = ["small_steps", "step_bound"]
