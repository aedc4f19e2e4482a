"""See `python train.py --help`."""

from unfolded_ucf.cli.train import main

if __name__ == "__main__":
    main()
