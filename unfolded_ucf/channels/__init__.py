"""Scenarios, path loss, synthesis, clusters, estimation, and users' channel files."""
