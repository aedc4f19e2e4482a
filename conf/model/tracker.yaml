# One layer a slot, on measured gains: see docs/tracking.md.
tracks: true
layers: 1
adaptive: true
robust: true
hidden: 12
