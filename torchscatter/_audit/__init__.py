"""Audit a data set in one call: outliers, wrong labels and crowds."""
