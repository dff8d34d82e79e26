"""One row of features for each sample, from any model, which is left as it was."""
