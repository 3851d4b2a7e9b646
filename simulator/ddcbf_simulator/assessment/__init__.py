"""Verdicts on a lab's own logs, captures and channels, with nothing on the air."""
