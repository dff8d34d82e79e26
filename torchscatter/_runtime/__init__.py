"""How routines meet torch: operators, sums over ranks, precision, and its private interfaces."""
