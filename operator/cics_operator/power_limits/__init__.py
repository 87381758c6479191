"""The PowerLimit resource: who is held to each limit, and the proof of how it went."""
