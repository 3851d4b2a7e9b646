"""Plays methods on a dataset in one process, and scores them."""
