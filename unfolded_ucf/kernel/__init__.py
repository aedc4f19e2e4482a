"""Running a network as machine code: the native kernel, torch.compile, and export."""
