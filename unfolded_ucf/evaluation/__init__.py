"""Comparing methods: their names, scores, studies and the benchmark."""
