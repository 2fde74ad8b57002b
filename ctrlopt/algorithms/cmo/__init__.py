"""Lagrange multipliers as controllers: the plant, its controllers, and their closed loops."""
