"""Comparing methods on the same drops: scores, tables, plots and studies."""
