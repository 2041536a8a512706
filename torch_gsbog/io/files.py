"""What one call of `read_graph` has opened."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torch_geometric.data import Data

from torch_gsbog.io import gmns
from torch_gsbog.io.document import Document, FilePath
from torch_gsbog.io.tables.delimited import read_delimited
from torch_gsbog.io.tables.header import Kind, TableOptions
from torch_gsbog.io.tables.table import Table
from torch_gsbog.io.tables.workbook import is_workbook, read_workbook

_TABLE_ENDINGS = {"csv", "tsv", "txt", "xlsx"}


@dataclass
class Network:
    """A graph, and what came with it.

    Attributes:
        tables: The other tables of its workbook or folder.
        beside: A TNTP network's "trip" and "node" files.
        zones: The node that stands for each zone.
    """

    data: Data
    document: Document | None = None
    from_table: bool = False
    tables: list[Table] = field(default_factory=list)
    beside: dict[str, Path | None] = field(default_factory=dict)
    zones: dict[str, int] = field(default_factory=dict)


@dataclass
class Files:
    """Opens files with the caller's options. `read` lists those that are to be described."""

    options: TableOptions
    encoding: str | None
    read: list[Document | Table] = field(default_factory=list)

    def open(self, path: FilePath) -> Document:
        return Document(path, self.encoding)

    def in_text(
        self, document: Document, kinds: Sequence[Kind], bare: Sequence[str] = ()
    ) -> Table | None:
        return read_delimited(document, self.options, kinds, bare)

    def in_workbook(self, document: Document) -> list[Table]:
        return read_workbook(document, self.options)

    def in_folder(self, folder: Path) -> list[Table]:
        if gmns.is_gmns(folder):
            paths = [path for name in gmns.TABLES if (path := gmns.find(folder, name))]
        else:
            paths = sorted(filter(_may_hold_a_table, folder.iterdir()))
        tables: list[Table] = []
        for document in map(self.open, paths):
            if is_workbook(document):
                tables += self.in_workbook(document)
            elif (table := self.in_text(document, list(Kind))) is not None:
                tables.append(table)
            else:
                self.read.append(document)
        return tables

    def require_chosen_columns(self) -> None:
        labels = [label for one in self.read for label in one.description.labels]
        for role, label in self.options.columns.items():
            if label is not None and label.casefold() not in map(str.casefold, labels):
                raise ValueError(
                    f"columns[{role!r}] is {label!r}, but no table has it. They have {labels}."
                )


def _may_hold_a_table(path: Path) -> bool:
    # Spreadsheets leave lock files, whose names start with ~ or a dot.
    _, *endings = path.name.lower().split(".")
    return path.is_file() and path.name[0] not in "~." and bool(_TABLE_ENDINGS & {*endings})
