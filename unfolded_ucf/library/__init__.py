"""What `import unfolded_ucf` offers: the functions, callers' arrays, and plugins."""
