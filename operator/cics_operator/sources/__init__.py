"""Data from outside the shaped cluster: carbon, prices, history and guards. `feeds` is the only door."""
