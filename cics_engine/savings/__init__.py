"""What shaping saved: the work that ran, against the same work replayed with no limit."""
