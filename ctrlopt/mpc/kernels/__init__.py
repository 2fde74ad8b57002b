"""The compiled inner loops of the MPC solver. They allocate nothing and never raise."""
