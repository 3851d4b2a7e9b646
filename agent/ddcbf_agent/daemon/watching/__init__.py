"""What watches the daemon: its status, warnings, metrics, log and recording."""
