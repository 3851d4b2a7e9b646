"""The planner's own process, and how the responder's process keeps it at work."""
