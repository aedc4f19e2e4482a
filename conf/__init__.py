"""Hydra configs. A wheel ships this folder as `unfolded_ucf/conf`."""
