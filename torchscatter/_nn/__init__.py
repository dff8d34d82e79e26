"""The modules: state and modes, and no mathematics."""
