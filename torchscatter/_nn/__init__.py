"""The modules: state and modes. The mathematics is in ``_core``."""
