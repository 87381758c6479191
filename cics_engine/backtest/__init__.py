"""Replays a job log through the operator's own decision, and scores the schedule that comes out."""
