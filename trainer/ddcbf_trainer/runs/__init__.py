"""What every training run needs: checkpoints, windows of data, processes."""
