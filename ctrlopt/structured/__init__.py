"""Sparse and structured H2 state feedback."""
