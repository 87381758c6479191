"""Suspends running work through dirty hours, beside whichever enforcer is in use."""
