"""Every method by name, in the order of the tables. Users' own precoders are added here."""

from importlib import import_module

from unfolded_ucf.methods.method import Method

FILES = ("closed_form", "book", "solvers", "yardsticks", "networks", "trackers")
"""Each of these files in this folder lists its records as `METHODS`."""
METHODS: dict[str, Method] = {
    method.name: method
    for file in FILES
    for method in import_module(f"unfolded_ucf.methods.{file}").METHODS
}
