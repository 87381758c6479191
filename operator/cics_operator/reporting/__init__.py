"""Status, events, metrics and logs."""
