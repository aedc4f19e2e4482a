# Five layers with a Neumann series of order 3, which small MLPs adapt to each link and user.
layers: 5
