"""Comparing methods: scores, studies, tables, plots and the benchmark."""
