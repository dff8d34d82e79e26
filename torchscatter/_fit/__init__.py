"""From rows to an estimate: weights, the rules for alpha and the ridge, the refit, whitening."""
