"""Sockets and time around a `Station`."""
