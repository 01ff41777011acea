"""Measurements of a recording, and of a member that is fitted to its steps."""
