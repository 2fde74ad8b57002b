"""Model predictive control with ℓ1 costs."""
