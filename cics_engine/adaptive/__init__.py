"""The Adaptive strategy: learn how long work runs, price each hour, and open each tenant's gate at its best time."""
