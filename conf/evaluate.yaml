# Every key and its default comes from the schema, unfolded_ucf/evaluation/config.py.
# `python evaluate.py --cfg job` prints them all.
defaults:
  - evaluate_defaults
  - _self_
  - scenario: null
  - study: null
