"""Lagrange multipliers as controllers: the plant, its controllers, and their closed loops.

From Cerone, Fosson, Pirrera, Re and Regruto, "Feedback control of Lagrange multipliers for nonsmooth
constrained optimization".
"""
