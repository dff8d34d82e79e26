"""The steps of ``robust_covariance``: select the rows, weigh them, and shrink the result."""
