"""Which output of the model a name stands for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

from torch_lpball.command.notes import first_few

# ImageNet names a class by its WordNet synset, alone or before words.
_SYNSET = re.compile(r"(n\d{8})(?:[\s,;:_-]+|$)")


def class_indices(names: Collection[str], classes: Sequence[str], source: str) -> dict[str, int]:
    """Look names up in `classes`: exactly, ignoring case, by synset or synonym, or as an index."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    aliased: dict[str, list[int]] = {}
    for index, name in enumerate(classes):
        exact.setdefault(name, []).append(index)
        loose.setdefault(comparable(name), []).append(index)
        for alias in _aliases(name):
            aliased.setdefault(alias, []).append(index)

    def look_up(name: str) -> int:
        matches = (
            exact.get(name)
            or loose.get(comparable(name))
            or aliased.get(synset_of(name) or _spaced(name), [])
        )
        if len(matches) > 1:
            raise ValueError(f"{source} {name!r} names the classes {matches}; use one index")
        if matches:
            return matches[0]
        if name.isdecimal() and int(name) < len(classes):
            return int(name)
        raise ValueError(
            f"{source} {name!r} is not a class of the model; use an index from 0 to "
            f"{len(classes) - 1} or one of: {first_few(short_names(classes), 10)}"
        )

    return {name: look_up(name) for name in names}


def names_a_class(names: Collection[str], classes: Sequence[str]) -> bool:
    """Whether any of the names is that of one of the `classes`. An index does not count."""
    known = {form for name in classes for form in (comparable(name), *_aliases(name))}
    return any({comparable(name), synset_of(name) or _spaced(name)} & known for name in names)


def synset_of(name: str) -> str | None:
    """The synset that a name starts with, such as n01440764."""
    match = _SYNSET.match(name)
    return match[1] if match else None


def short_names(classes: Sequence[str]) -> list[str]:
    """Names to show: without a synset, and only the first of their synonyms if that is enough."""
    wordings = [_words(name) or name for name in classes]
    firsts = [wording.split(", ")[0] for wording in wordings]
    uses = Counter(firsts)
    return [
        first if uses[first] == 1 else wording
        for first, wording in zip(firsts, wordings, strict=True)
    ]


def comparable(name: str) -> str:
    """The form in which two spellings of a name are equal."""
    # macOS decomposes the accents in file names, and pasted text has no-break spaces.
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _aliases(name: str) -> set[str]:
    words = _words(name)
    aliases = {synset_of(name) or "", _spaced(words), *map(_spaced, re.split("[,;\t]", words))}
    return {alias for alias in aliases if alias and not alias.isdecimal()}


def _words(name: str) -> str:
    match = _SYNSET.match(name)
    return name[match.end() :] if match else name


def _spaced(name: str) -> str:
    return comparable(name.replace("_", " "))
