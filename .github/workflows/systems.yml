# Tests and wheels on Linux, Windows and macOS. This passes actionlint, but has never been run.
name: systems
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read

jobs:
  everything-on-linux:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  wheel:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.system }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install --constraint constraints.txt --editable ".[dev]"
      - name: Build the kernel, which must not fail here
        run: python -m unfolded_ucf.kernel
      - name: The tests that need no POSIX shell, signals or sanitizers
        run: >-
          python -m pytest --numprocesses=auto tests/kernel/test_against_torch.py
          tests/beams tests/channels tests/classical tests/problem tests/unfolded
      - run: python train.py trainer.max_steps=20 run_dir=run
      - run: python evaluate.py checkpoint=run/checkpoints/best.ckpt drops=4 run_dir=run
      - run: python -m build --wheel
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.system }}
          path: dist/*.whl
