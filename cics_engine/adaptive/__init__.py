"""The Adaptive strategy: learn how long work runs, price each hour, and release each tenant's work at its best time."""
