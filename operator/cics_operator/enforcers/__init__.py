"""The ways in which work is held. Each is one folder behind the interface `Enforcer`."""
