"""One self-contained page about a backtest or a live cluster."""
