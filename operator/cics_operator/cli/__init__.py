"""The `cics` command: one module for each sub-command."""
