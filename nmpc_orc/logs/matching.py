"""The first half of the column matcher: it grades the names of columns, for every kind of log.

It knows no quantity itself. A column that the user names is looked up by `columns_called`. Otherwise a heading is
compared with the quantity's own names, and then graded by its rules. `choice` then weighs names against values.
"""

import difflib
import functools
import re
from collections.abc import Callable, Collection, Sequence

from nmpc_orc.logs.limits import MAX_COLUMNS
from nmpc_orc.logs.quantity import Match, NameForm, NameRule, Quantity, QuantityRole, StatedUnit
from nmpc_orc.logs.table import Heading
from nmpc_orc.logs.units import Kind, brackets_of, split_name, stated_units, words
from nmpc_orc.support.errors import InputError

MAX_LISTED_COLUMNS = 30
"""A message lists no more columns than this."""
_END_OF_LATIN = 0x250
"""The first code point after Unicode's Latin Extended-B block."""


def find_columns(
    headings: Sequence[Heading], quantity: Quantity, given: str | None, taken: Collection[Heading] = ()
) -> list[Heading]:
    """Return the columns that could hold a quantity, in the file's order.

    `given` is the user's name for the column, if there is one; it is an error if no column has that name.
    The columns in `taken` have been named for other quantities, and the rules pass over them.
    """
    if given is not None:
        return [] if is_declined(quantity, given) else _given_columns(headings, quantity, given)
    grades = {heading: match(heading, quantity) for heading in headings if heading not in taken}
    best = max(grades.values(), default=Match.NONE)
    return [heading for heading, grade in grades.items() if grade >= Match.GENERIC and grade is best]


def is_declined(quantity: Quantity, given: str | None) -> bool:
    return quantity.can_be_declined and (given or "").lower() == "none"


@functools.lru_cache(maxsize=4096)
def match(heading: Heading, quantity: Quantity) -> Match:
    """Grade a heading by the quantity's own names, or else by the first of its rules that applies."""
    if quantity.own_names:
        if heading.name.casefold() == quantity.own_names[0].casefold():
            return Match.EXACT
        spellings = [words(heading.name), *_words_with_each_annotation(heading)]
        spellings.append(_words_without_unit(heading, quantity).split())
        if any(words(name) in spellings for name in quantity.own_names):
            return Match.OWN_WORDS
    return match_by_rules(heading, quantity)


def match_by_rules(heading: Heading, quantity: Quantity) -> Match:
    stated = _stated_unit(heading, quantity)
    for rule in quantity.rules:
        if stated in rule.units and _fits(heading.name, rule):
            return rule.match
    return Match.NONE


def is_loose(heading: Heading, quantity: Quantity, headings: Sequence[Heading]) -> bool:
    """Whether a matching name has words of unknown meaning, or does not set it apart from others in the same unit."""
    text = _words_without_unit(heading, quantity)
    grade = match(heading, quantity)
    if grade is Match.STAND_IN and quantity.role is not QuantityRole.INPUT:
        return True
    if grade is not Match.GENERIC:
        return grade <= Match.SPECIFIC and not _consists_of(text, quantity.known_words)
    other_kinds = (kind for other in headings if other != heading for kind in _stated_kinds(other))
    has_rival = any(kind in quantity.kinds for kind in other_kinds)
    return has_rival or any(re.search(pattern, text) for pattern in quantity.ambiguous_words)


def columns_called(headings: Sequence[Heading], name: str) -> list[Heading]:
    """Return the columns that a user's name, or a position such as '#3', fits best.

    The name is compared as written, then in any letter case, then word by word with or without the unit.
    """
    stripped = name.strip()
    if position := re.fullmatch(r"#?([0-9]{1,9})", stripped):
        by_name = [heading for heading in headings if heading.name == name]
        return by_name or [heading for heading in headings if heading.position + 1 == int(position[1])]
    folded = stripped.casefold()
    name_words = words(name)
    # Words keep only ASCII letters, so a name in another script would lose what sets it apart.
    is_latin = bool(name_words) and all(ord(letter) < _END_OF_LATIN for letter in name if letter.isalpha())
    comparisons: tuple[Callable[[Heading], bool], ...] = (
        lambda heading: stripped in (heading.name, heading.path, heading.alias),
        lambda heading: folded in (heading.name.casefold(), heading.path.casefold()),
        lambda heading: is_latin and name_words in (words(heading.name), split_name(heading.name)[0]),
        lambda heading: is_latin and name_words in _words_with_each_annotation(heading),
        lambda heading: folded == re.split(r"\s*[\[(]", heading.name)[0].casefold(),
    )
    for fits in comparisons:
        if found := [heading for heading in headings if heading.name and fits(heading)]:
            return found
    return []


def listed(headings: Sequence[Heading]) -> str:
    """Return the names of columns for a message."""
    unlisted = len(headings) - MAX_LISTED_COLUMNS
    more = f" and {unlisted} more" if unlisted > 0 else ""
    return ", ".join(map(str, headings[:MAX_LISTED_COLUMNS])) + more


def _given_columns(headings: Sequence[Heading], quantity: Quantity, given: str) -> list[Heading]:
    if found := columns_called(headings, given):
        return found
    nearest = difflib.get_close_matches(given, [heading.path for heading in headings], n=1)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else f"The columns are {listed(headings)}."
    raise InputError(f"{quantity.column_option}: there is no column '{given}'. {hint}")


def _words_with_each_annotation(heading: Heading) -> list[list[str]]:
    return [words(f"{heading.name} {annotation}") for annotation in heading.annotations]


def _may_have_extra_unit(heading: Heading, quantity: Quantity) -> bool:
    """Whether a heading has the letters of one of the quantity's extra units. Only then is it parsed anew."""
    if not quantity.extra_units:
        return False
    letters = "".join(word for text in (heading.name, *heading.annotations) for word in words(text))
    return any(spelling in letters for _, spellings in quantity.extra_units for spelling in spellings)


def _words_without_unit(heading: Heading, quantity: Quantity) -> str:
    if _may_have_extra_unit(heading, quantity):
        return " ".join(split_name(heading.name, quantity.any_unit)[0])
    return _words_of(heading.name, NameForm.WITHOUT_UNIT)


def _stated_unit(heading: Heading, quantity: Quantity) -> StatedUnit:
    suits = [kind in quantity.kinds + quantity.refused_kinds for kind in _stated_kinds(heading)]
    if _may_have_extra_unit(heading, quantity):
        units = stated_units(heading, quantity.any_unit)
        suits = [quantity.suits(unit) or unit.kind in quantity.refused_kinds for unit in units]
    if not suits:
        return StatedUnit.ABSENT
    if all(suits):
        return StatedUnit.SUITABLE
    return StatedUnit.MIXED if any(suits) else StatedUnit.UNSUITABLE


def _fits(name: str, rule: NameRule) -> bool:
    if rule.written and not re.search(rule.written, name):
        return False
    text = _words_of(name, rule.form)
    for pattern in rule.has:
        if not re.search(pattern, text):
            return False
    for pattern in rule.lacks:
        if re.search(pattern, text):
            return False
    return not rule.only or _consists_of(text, rule.only)


# Every quantity looks at every heading in turn, so these two caches have room for the widest table.
@functools.lru_cache(maxsize=MAX_COLUMNS)
def _stated_kinds(heading: Heading) -> tuple[Kind, ...]:
    return tuple(unit.kind for unit in stated_units(heading))


@functools.lru_cache(maxsize=len(NameForm) * MAX_COLUMNS)
def _words_of(name: str, form: NameForm) -> str:
    if form is NameForm.WITHOUT_UNIT:
        return " ".join(split_name(name)[0])
    return " ".join(words(name if form is NameForm.WHOLE else brackets_of(name)[0]))


def _consists_of(text: str, patterns: Sequence[str]) -> bool:
    for pattern in patterns:
        text = re.sub(pattern, " ", text)
    return not text.strip()
