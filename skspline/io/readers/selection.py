"""A condition applied to the columns of one file."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

from skspline.io.readers import where
from skspline.io.readers.source import Source
from skspline.io.readers.where import Column, Comparison, Condition, Operand
from skspline.support.arrays import Array


class RowFilter(NamedTuple):
    """The condition with dates as numbers, and by name the columns to read as numbers or text."""

    condition: Condition
    numbers: dict[str, int]
    texts: dict[str, int]

    @classmethod
    def of(cls, condition: Condition, source: Source) -> Self:
        try:
            places = {name: source.find_label(name) for name in where.column_names(condition)}
        except ValueError as error:
            raise ValueError(f"In --where: {error} Text needs quotes, as in == 'oak'.") from None
        kinds = {name: _kind(source, place) for name, place in places.items()}

        def checked(comparison: Comparison) -> Comparison:
            name, kind = comparison.column.name, kinds[comparison.column.name]

            def converted(other: Operand) -> Operand:
                if isinstance(other, Column) and kinds[other.name] == kind:
                    return other
                if isinstance(other, str) and kind == "dates":
                    return _microseconds(other, name)
                if isinstance(other, str if kind == "text" else float) and kind != "dates":
                    return other
                shown = other.name if isinstance(other, Column) else other
                raise ValueError(
                    f"In --where: {name!r} of {source.path.name} holds {kind}, and cannot be "
                    f"compared with {shown!r}. Text goes in quotes, and numbers do not."
                )

            return comparison._replace(others=tuple(map(converted, comparison.others)))

        texts = {name: place for name, place in places.items() if kinds[name] == "text"}
        numbers = {name: place for name, place in places.items() if name not in texts}
        return cls(where.changed(condition, checked), numbers, texts)

    def keeps(self, numbers: Sequence[Array], texts: Sequence[Array]) -> Array:
        """Which rows meet the condition, from its columns in their order."""
        columns = dict(zip(self.numbers, numbers, strict=True))
        columns |= dict(zip(self.texts, texts, strict=True))
        return where.outcome(self.condition, columns)[0]


def _kind(source: Source, column: int) -> str:
    if column in source.dates:
        return "dates"
    return "numbers" if source.has_numbers(column) else "text"


def _microseconds(text: str, name: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"In --where: {name!r} holds dates, and {text!r} is none such as 2021-03-14."
        ) from None
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return since / timedelta(microseconds=1)
