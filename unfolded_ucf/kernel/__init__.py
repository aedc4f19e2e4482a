"""Running a network as machine code: compiling and export."""
