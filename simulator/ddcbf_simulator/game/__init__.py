"""The paper's multi-agent game."""
