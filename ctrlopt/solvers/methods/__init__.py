"""The methods. Each only yields candidates; `method` has the interface and `default` the default.

It may import `form`, `result` and `linear`, and never `judge` or `driver`.
"""
