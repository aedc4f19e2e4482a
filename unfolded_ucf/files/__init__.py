"""Users' channel files: formats, axes, presets, and the survey of what was read."""
