"""The mathematics of the outlier detector, on one table at a time, in float64."""
