"""The ways to fit and whiten a batch, and the choice between them."""
