"""Matches titles across tables, by the rules that hold within one."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from clgdsl.errors import DataError
from clgdsl.findings import Kind
from clgdsl.tables.headers import loosely
from clgdsl.tables.merging.table import Table
from clgdsl.wording import listing, option, quoted


def match_titles(tables: Sequence[Table], shared: Collection[str | None]) -> None:
    """Leaves each name to the tables that have its most exact title. Every table keeps the `shared` names."""
    having, readers = defaultdict[tuple[str, str], list[Table]](list), defaultdict[str, set[str]](set)
    for table in tables:
        for name in table.columns.difference(shared):
            having[name, table.reader.wanted.title(name)].append(table)
    for (name, title), own in sorted(having.items()):
        matches = {table: table.reader.wanted.located[name] for table in own}
        best = min(own, key=matches.__getitem__)
        for table, match in matches.items():
            if match.rank > matches[best].rank:
                table.columns.remove(name)
                table.reader.wanted.unread = [match.title, *table.reader.wanted.unread]
                table.notes.append(Kind.OUTRANKED(title=match.title, name=name, source=best.name))
            elif loosely(match.title) != loosely(matches[best].title) and name not in table.reader.wanted.optional:
                raise DataError(
                    f"'{matches[best].title}' of {best.name} and '{match.title}' of {table.name} "
                    f"could each be '{name}'\n"
                    f"  help: if they are the same quantity in the same unit, name both with {option('columns')}"
                )
        if len(kept := [table for table in own if name in table.columns]) > 1:
            readers[title].add(name)
            if len(readers[title]) > 1:
                qualified = f"{kept[0].reader.wanted.table}/{title}"
                raise DataError(
                    f"{listing(table.name for table in kept)} each have a column '{title}', so "
                    f"{quoted(sorted(readers[title]))} would each read them all\n"
                    f"  help: put the table's name before the title, as in {option('columns', {name: qualified})}"
                )
