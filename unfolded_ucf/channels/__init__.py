"""Scenarios, path loss, synthesis, clusters and estimation."""
