"""The running operator: who does what, and when."""
