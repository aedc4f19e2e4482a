# For ablations: only the step parameters are learned.
defaults: [plain]
learn: [steps]
