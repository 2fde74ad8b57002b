"""The checks that decide a plan's status, and their tolerances.

They read the problem's own data and a candidate, and import nothing from the methods.
"""
