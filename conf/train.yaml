# Every key and its default comes from the schema, unfolded_ucf/training/config.py.
# `python train.py --cfg job` prints them all.
defaults:
  - train_defaults
  - model: neumann
  - mix: default
  - _self_
  - scenario: null
  - experiment@_global_: null  # `experiment=NAME` on the command line
