# For ablations: the link MLPs alone.
user_mlp: false
