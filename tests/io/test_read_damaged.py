"""However a file is damaged, reading gives a graph or a message that names the file."""

import random

import pytest

from tests.io.files import write
from tests.io.test_read_dimacs import FLOW
from tests.io.test_read_graphml import STREETS
from tests.io.test_read_matrices import DISTANCES, MARKET, TABLEAU
from tests.io.test_read_tables import EUROPEAN, ROADS
from tests.io.test_read_tntp import NET, TRIPS
from torch_gsbog.io import read_graph

SPLINTERS = [
    b"",
    b"9" * 25,
    b"\xc2\xa0",
    *(bytes([byte]) for byte in b'\n\r\t ,;"<>~#-.0a\xff\x0c'),
]
FILES = {
    "dimacs": (FLOW, None, None),
    "tntp": (NET, None, None),
    "graphml": (STREETS, None, None),
    "csv": (ROADS, None, None),
    "european": (EUROPEAN, None, None),
    "spaces": (ROADS.replace(",", " "), None, None),
    "matrix": (DISTANCES, None, None),
    "tableau": (TABLEAU, None, None),
    "market": (MARKET, None, None),
    "both ways": (
        "from,to,dir,km,time_ab,time_ba\na,b,0,3,1:05,2:00\nb,c,-1,4,,0:30\n",
        None,
        None,
    ),
    "pairs": ("origin,destination,trips\n1,2,5\n2,3,1\n", "supply", FLOW),
    "trips": (TRIPS, "supply", NET),
    "depots": ("node,supply,x,y\n1,5,1,2\n2,-5,3,4\n3,,5,6\n", "supply", FLOW),
    "tiger": ("3\n0 1 2\n1 3 4\n2 5 6\n1\n0 1\n", "nodes", FLOW),
}


def damaged(text, seed):
    content, chance = bytearray(text.encode()), random.Random(seed)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(content) + 1)
        content[at : at + chance.choice([0, 1, 1, 5, 40])] = chance.choice(SPLINTERS)
    return bytes(content)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", FILES)
def test_damage_never_ends_in_a_stray_exception(tmp_path, kind):
    text, keyword, graph = FILES[kind]
    for seed in range(40):
        path = write(tmp_path, damaged(text, seed), "damaged")
        try:
            data = (
                read_graph(write(tmp_path, graph), **{keyword: path}) if graph else read_graph(path)
            )
        except ValueError as error:
            assert str(path) in str(error), seed
        else:
            assert data.validate() and len(data.node_id) == data.num_nodes
