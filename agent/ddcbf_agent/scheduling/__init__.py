"""Who has been offered, which layers and powers they get, and the prices that follow."""
