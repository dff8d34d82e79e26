"""The loops, and the three equations that they solve: the median, the scatter and its adjoint."""
