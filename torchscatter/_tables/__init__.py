"""Data as users pass it: arrays, frames, column names and units."""
