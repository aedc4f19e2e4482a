"""Signal models, baselines, the WSMSE solver and the unfolded networks."""
