"""The choice of backend."""
