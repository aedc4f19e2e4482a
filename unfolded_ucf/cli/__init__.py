"""The two commands and their Hydra configuration."""
