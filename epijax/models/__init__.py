"""Ready-made models, written as a user would write them."""
