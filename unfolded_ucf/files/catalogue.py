"""Looking up a file's arrays by key, with the refusals for a key that gives no array."""

import fnmatch
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.files import stored
from unfolded_ucf.files.containers import stack
from unfolded_ucf.files.stored import Contents, Entry, StoredArray


class Catalogue(NamedTuple):
    """The arrays that the file at `path` holds."""

    contents: Contents
    path: Path

    def name(self, key: str) -> str:
        """Name an array as messages do."""
        return f"{key!r} in {self.path}"

    def listing(self) -> str:
        """List the first keys and their shapes in a sentence, for messages."""
        shown = stored.candidates(self.contents) or self.contents
        shapes = [f"{k!r} {v if isinstance(v, str) else list(v.shape)}" for k, v in shown.items()]
        return "It holds " + (", ".join(shapes[:12] + ["..."] * (len(shapes) > 12)) or "no arrays")

    def array(self, key: str, option: str) -> StoredArray:
        """Return the array that `channels.<option>` names. A pattern's matches are stacked."""
        if not (keys := self._matches(key)):
            fix = f"set channels.{option}. {self.listing()}"
            raise InputError(f"{self.path} has no array {key!r}: {fix}")
        matches = [{"": self.contents[match]} for match in keys]
        contents = matches[0] if keys == [key] else stack(matches, [len(keys)])
        return self.require_array(key, contents[""])

    def require_array(self, key: str, entry: Entry) -> StoredArray:
        """Return the entry if it is an array, and otherwise refuse it."""
        if isinstance(entry, str):
            raise InputError(f"cannot use {self.name(key)} {entry}: save one numeric array")
        return entry

    def key_near(self, name: str, key: str) -> str | None:
        """Find `name` in the struct or group that has `key`, or else in one around that."""
        keys = (str(parent / name) for parent in PurePosixPath(key).parents)
        return next(filter(self._matches, keys), None)

    def _matches(self, key: str) -> list[str]:
        if key in self.contents:
            return [key]
        matches = fnmatch.filter(stored.candidates(self.contents), key)
        return sorted(matches, key=stored.in_numeric_order)
