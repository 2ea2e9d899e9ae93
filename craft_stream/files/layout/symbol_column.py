"""Which column, if any, names each row's symbol."""

from craft_stream.files.cells.numbers import Kind
from craft_stream.files.cells.vocabulary import meaning, role_of
from craft_stream.files.formats.raw_table import quoted
from craft_stream.files.formats.sample import Sample
from craft_stream.files.layout import headerless
from craft_stream.files.layout.table_layout import Layout


def label_columns(sample: Sample, names: list[str], rest: list[int]) -> list[int]:
    """The columns that are named as symbols and could be, the surest first."""

    def rank(column: int) -> tuple[bool, int]:
        often_blank = sample.texts(column).count("") > max(2, len(sample.rows) / 100)
        return often_blank, meaning(names[column])[1]

    named = [at for at in rest if role_of(names[at]) == "symbol" and _may_be_labels(sample, at)]
    return sorted(named, key=rank)


def find_symbol_column(
    sample: Sample, layout: Layout, rest: list[int], numeric: list[int], named: list[int]
) -> int | None:
    names = layout.names
    values = [column for column in numeric if column not in named]
    if not layout.series and len(values) != 1:
        # A label beside several unknown columns only marks a long table if it changes.
        return next((at for at in named if _changes_within_a_time(sample, layout, at)), None)
    if named:
        return named[0]
    price = next(iter(layout.series[None].values())) if None in layout.series else values[0]
    texts = [column for column in rest if sample.kind(column) is Kind.TEXT]
    prices = sample.numbers(price)
    intraday = layout.time_column and not layout.time_column.date_only
    is_tape = intraday and bool(layout.series.get(None, {}).keys() & {"price", "bid"})
    for column in texts:
        is_long = not is_tape and _changes_within_a_time(sample, layout, column)
        if is_long or headerless.separates_prices(sample.texts(column), prices):
            layout.assumptions.append(f"the column {quoted(names[column])} holds the symbol")
            layout.guess = "no column is named as the symbol"
            return column
    return None


def _may_be_labels(sample: Sample, column: int) -> bool:
    """Numeric codes can be symbols, but a column of COIN's prices is not."""
    texts = sample.texts(column)
    if sample.kind(column) is not Kind.NUMBER:
        return any(texts)
    return sample.is_whole(column) and len(set(texts)) <= max(len(texts) / 2, 1)


def _changes_within_a_time(sample: Sample, layout: Layout, column: int) -> bool:
    if not layout.time_column or sample.kind(column) is not Kind.TEXT:
        return False
    times = sample.texts(layout.time_column.column)
    return len(set(zip(times, sample.texts(column), strict=True))) > 1.2 * len(set(times))
