"""The unfolded networks: links, layers, checkpoints and the shipped models."""
