"""A file's arrays by key: a name, a pattern, or a name beside another."""

import fnmatch
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.files.stored import Contents, Stored, describe, in_numeric_order, listed, stack


class Catalogue(NamedTuple):
    """What the file at `path` holds."""

    contents: Contents
    path: Path

    def name(self, key: str) -> str:
        """An array, for messages."""
        return f"{key!r} in {self.path}"

    def array(self, key: str, option: str) -> Stored:
        """An array by its key, or those that match a pattern, as a container. `option` sets it."""
        names = self._matches(key)
        if not names:
            raise InputError(
                f"{self.path} has no array {key!r}: set channels.{option}. "
                f"It holds {describe(self.contents)}"
            )
        if names == [key]:
            return self.usable(key, self.contents[key])
        return self.usable(key, stack([{"": self.contents[n]} for n in names], [len(names)])[""])

    def usable(self, key: str, entry: Stored | str) -> Stored:
        """The entry, if it is an array."""
        if isinstance(entry, str):
            raise InputError(f"cannot use {self.name(key)} {entry}: save one numeric array")
        return entry

    def beside(self, name: str, key: str) -> str | None:
        """The key of that name in the struct or group that has `key`, or in one around it."""
        keys = (str(parent / name) for parent in PurePosixPath(key).parents)
        return next((key for key in keys if self._matches(key)), None)

    def _matches(self, key: str) -> list[str]:
        if key in self.contents:
            return [key]
        return sorted(fnmatch.filter(listed(self.contents), key), key=in_numeric_order)
