# For ablations: the user MLPs alone.
link_mlp: false
