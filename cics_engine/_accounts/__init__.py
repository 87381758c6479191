"""Energy, carbon and money by tenant and month, for a backtest and a live cluster alike."""
