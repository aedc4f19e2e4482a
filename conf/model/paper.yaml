# Algorithm 1 as printed. `model.corrections=[a,b,c,d]` switches the corrections on.
layer: paper
order: 7
link_mlp: false
user_mlp: false
