# Only β and the step parameters: 78 numbers.
link_mlp: false
user_mlp: false
