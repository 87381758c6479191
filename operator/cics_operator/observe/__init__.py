"""What observing a cluster yields under any enforcer: the selected pods, rows of work, delays and findings."""
