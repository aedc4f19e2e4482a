"""The look of every plot, and the picture of one drop."""
