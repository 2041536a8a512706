"""GraphML, as OSMnx, networkx, Gephi and yEd save it."""

import re
from collections.abc import Mapping
from typing import Any
from xml.parsers import expat

import numpy as np
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.memory import require_memory
from torch_gsbog.problem.attributes import Items, from_attributes

# Drawings inside GraphML nest about a dozen deep.
MAX_DEPTH = 200
_BYTES_PER_VALUE = 64


def is_markup(document: Document) -> bool:
    return re.match(rb"\s*<([?!]|(\w+:)?graphml|html)", document.text) is not None


def read_graphml(document: Document, columns: Mapping[str, str | None]) -> Data:
    """networkx's reader would reorder the edges and expand entities, so this one drives Expat."""
    found = _Collector(document)
    document.warn_if_guessed()
    if not found.position:
        raise document.error("the graph has no nodes.")
    ends = np.empty((2, len(found.ends)), np.int64)
    for edge, pair in enumerate(found.ends):
        for side, name in enumerate(pair):
            if name not in found.position:
                cause = f"the edge names {name!r}, which has no <node>. Add it or correct the name."
                raise document.error(cause, found.lines["edge"][edge])
            ends[side, edge] = found.position[name]
    nodes, edges = found.items("node"), found.items("edge")
    names, back = list(found.position), np.array(found.back, bool)
    return from_attributes(
        names, nodes, ends, edges, back, document.description, document.warn, columns
    )


class _Collector:
    """Gathers the nodes and edges in one pass, and remembers the line of each."""

    def __init__(self, document: Document) -> None:
        self.position: dict[str, int] = {}
        self.ends: list[tuple[str, str]] = []
        self.back: list[bool] = []
        self.lines: dict[str, list[int]] = {"node": [], "edge": []}
        self._document = document
        self._values: dict[str, list[dict[str, str]]] = {"node": [], "edge": []}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._labels: dict[str, str] = {}
        self._undirected: bool | None = None
        # The open elements: each one's tag, its XML attributes, and the values of its <data>.
        self._open: list[tuple[str, dict[str, str], dict[str, str]]] = []
        self._text: list[str] = []

        self._parser = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text.append
        parser.EntityDeclHandler = parser.AttlistDeclHandler = self._refuse_declaration
        # Expat allows nothing before the XML declaration, which decoding has already served.
        text = re.sub(rb"\A(\s*)<\?xml\s[^>\n]*\?>", rb"\1", document.text)
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = f"the XML is broken or cut short: {expat.ErrorString(error.code)}."
            raise document.error(f"{cause} Save it again.", error.lineno) from None
        except KeyError as error:
            raise self._error(f"this element has no attribute {error}. Add it.") from None

    def items(self, kind: str) -> Items:
        filled = len(self._defaults[kind]) * len(self._values[kind])
        what = f"{self._document.path}: {filled:,} default values"
        require_memory(what, filled * _BYTES_PER_VALUE, "Remove the keys that are not needed.")
        values = [self._defaults[kind] | own for own in self._values[kind]]
        return Items(values, lambda at, cause: self._document.error(cause, self.lines[kind][at]))

    def _start(self, tag: str, given: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if not self._open and tag != "graphml":
            raise self._error(f"this is XML of the kind <{tag}>. Save the graph as GraphML.")
        if len(self._open) >= MAX_DEPTH:
            raise self._error(f"elements nest deeper than the limit of {MAX_DEPTH}.")
        parent = self._open[-1][0] if self._open else None
        values: dict[str, str] = {}
        self._open.append((tag, given, values))
        self._text.clear()
        if tag == "key":
            self._labels[given["id"]] = given.get("attr.name", given["id"])
        elif tag == "graph" and parent == "graphml":
            if self._undirected is not None:
                raise self._error("a second graph starts here. Keep one graph in a file.")
            self._undirected = given.get("edgedefault") == "undirected"
        elif tag == "hyperedge":
            raise self._error("hyperedges are not read. Replace this one with edges.")
        elif tag in self._values and parent == "graph":
            self._values[tag].append(values)
            self.lines[tag].append(self._parser.CurrentLineNumber)
            (self._add_node if tag == "node" else self._add_edge)(given)

    def _add_node(self, given: dict[str, str]) -> None:
        if given["id"] in self.position:
            raise self._error(f"the node {given['id']!r} is declared twice. Keep one.")
        self.position[given["id"]] = len(self.position)

    def _add_edge(self, given: dict[str, str]) -> None:
        self.ends.append((given["source"], given["target"]))
        directed = given.get("directed")
        self.back.append(directed.lower() in ("false", "0") if directed else bool(self._undirected))

    def _end(self, _: str) -> None:
        tag, given, _values = self._open.pop()
        if tag == "data":
            self._open[-1][2][self._labels.get(given["key"], given["key"])] = "".join(self._text)
        elif tag == "default" and self._open[-1][0] == "key":
            key = self._open[-1][1]
            for kind, defaults in self._defaults.items():
                if key.get("for", "all") in (kind, "all"):
                    defaults[self._labels[key["id"]]] = "".join(self._text)

    def _refuse_declaration(self, name: str, *_: Any) -> None:
        raise self._error(
            f"the DOCTYPE declares {name!r}. The limit is no entities or attribute lists at all, "
            "since XML bombs are made of them. Remove the DOCTYPE."
        )

    def _error(self, cause: str) -> ValueError:
        return self._document.error(cause, self._parser.CurrentLineNumber)
