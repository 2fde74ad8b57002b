"""A controller with its plant: runs, sweeps, studies, the block. It imports `solver`, `analysis`."""
