"""Plays a dataset to real daemons over sockets."""
