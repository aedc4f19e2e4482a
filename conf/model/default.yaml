# Five layers of order 3, whose parameters small MLPs adapt to each link and user.
layers: 5
