"""See `python evaluate.py --help`."""

from unfolded_ucf.cli.evaluate import main

if __name__ == "__main__":
    main()
