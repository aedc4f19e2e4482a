# For ablations: only the series' β and momenta are learned.
defaults: [plain]
learn: [beta]
