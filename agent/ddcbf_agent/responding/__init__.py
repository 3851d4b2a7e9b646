"""From a request to beams, and from beams to the next message."""
