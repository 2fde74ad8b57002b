"""Questions about one solve: the dead zone, its `Problem`, the actuators. It imports `solver`."""
