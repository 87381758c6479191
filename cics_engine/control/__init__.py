"""One pass of control: sample, watch the SLO, plan, and share out the budget."""
