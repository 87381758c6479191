"""Power limits, as a bound on the room that the plan and the rule hand out. docs/power-limits.md describes them."""
