"""A generated cluster to try the product on. None of its data is real."""
