"""The choice of backend, and the compiled kernels for the CPU. Their source is in ``csrc``."""
