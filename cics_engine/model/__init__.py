"""The values that pass between observing, deciding and applying."""
