"""The compiled kernels: their declarations, their one solver and allocator, and their loader."""
