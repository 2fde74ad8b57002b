"""Natural units, Newton systems and their factors, and estimates of their work.

It may import `form` alone.
"""
