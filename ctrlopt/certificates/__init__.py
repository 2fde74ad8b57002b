"""Proofs of convergence rates. `certify`, `tune`, `max_step` and `rate_map` are in `ctrlopt` itself."""

from ctrlopt.certificates.closed_forms import small_steps, step_bound
from ctrlopt.certificates.cmo_theorems import cmo_rate

__all__ = ["cmo_rate", "small_steps", "step_bound"]
