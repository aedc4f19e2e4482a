# Another name for `neumann`. The shipped model named `default` is `model=shipped`.
defaults: [neumann]
