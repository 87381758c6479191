"""A cluster's past as the files of a backtest."""
