"""MultiKueue's external dispatcher: Kueue moves the work, and we choose where and when."""
