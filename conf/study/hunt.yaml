# @package _global_
# Random scenarios, most of them far from those of training: where does the network lose?
study:
  kind: hunt
  scenarios: 200
  drops: 2
  y: [percent_of_best]
  schemes: {unfolded: unfolded}
