"""Methods that keep the states as variables, and take time linear in the horizon.

They cope with unstable plants, large working sets and weights many orders apart. `interior` finds a
working set from nothing, `homotopy` corrects one, and both take their steps from `riccati`. This
room may import the judge.
"""
