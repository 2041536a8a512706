import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest
import torch

from torch_gsbog.datasets import (
    Assign100,
    Chignolin,
    WashingtonRoads,
    assign100_problem,
    washington_problem,
)
from torch_gsbog.datasets.checked import RemoteFile

MATRIX = b"2\n1 2\n3 4\n"


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = {"/good": MATRIX, "/other": b"2\n9 9\n9 9\n", "/cut": MATRIX[:5]}.get(self.path)
        if body is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(MATRIX)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.delenv("GSBOG_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        threading.Thread(target=functools.partial(server.serve_forever, 0.01)).start()
        yield server
        server.shutdown()


def served(server, path):
    url = f"http://127.0.0.1:{server.server_port}{path}"

    class Served(Assign100):
        files = (RemoteFile("matrix.txt", url, hashlib.sha256(MATRIX).hexdigest()),)

    return Served


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_downloads_once(server, tmp_path):
    for _ in range(2):
        dataset = served(server, "/good")(tmp_path)
        assert len(dataset) == 1
        assert dataset[0].cost.tolist() == [1, 2, 3, 4]
    assert server.requests == ["/good"]
    assert files_in(tmp_path) == [tmp_path / "orlib/matrix.txt"]


def test_default_folder_is_the_cache_and_transforms_apply(server, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert served(server, "/good")(transform=lambda data: data.num_edges)[0] == 4
    assert files_in(tmp_path) == [tmp_path / "torch_gsbog/orlib/matrix.txt"]


@pytest.mark.parametrize(("path", "cause"), [("/other", "SHA"), ("/cut", "SHA"), ("/gone", "404")])
def test_a_failed_download_leaves_nothing(server, tmp_path, path, cause):
    with pytest.raises(OSError, match=f"{cause}.*save it as"):
        served(server, path)(tmp_path)
    assert files_in(tmp_path) == []


def test_a_changed_file_is_refused_and_kept(server, tmp_path):
    served(server, "/good")(tmp_path)
    (tmp_path / "orlib/matrix.txt").write_text("1 7")
    with pytest.raises(ValueError, match=r"SHA-256.*Delete it"):
        served(server, "/good")(tmp_path)
    assert (tmp_path / "orlib/matrix.txt").read_text() == "1 7"


def test_a_given_folder_is_only_read(server, tmp_path, monkeypatch):
    monkeypatch.setenv("GSBOG_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="GSBOG_DATA is set"):
        served(server, "/good")()
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "orlib").mkdir()
    (tmp_path / "orlib/matrix.txt").write_bytes(MATRIX)
    assert served(server, "/good")()[0].num_nodes == 4
    assert server.requests == []


def test_washington(data_folder):
    data = WashingtonRoads()[0]
    assert (data.num_nodes, data.num_edges, data.source.sum()) == (9559, 29768, 6360)
    # Roads are short only if coordinates meet the right nodes.
    assert data.pos[data.edge_index].diff(dim=0).norm(dim=-1).median() < 0.002
    tail, problem = data.edge_index[0], washington_problem()
    rate = 50 * data.capacity / torch.bincount(tail, data.capacity)[tail]
    torch.testing.assert_close(problem.rate, rate.double())


def test_chignolin_is_the_reference_graph(data_folder):
    pytest.importorskip("deeptime")
    data = Chignolin()[0]
    with np.load(data_folder / "chignolin/graph.npz") as reference:
        for name in reference.files:
            np.testing.assert_allclose(data[name], reference[name], atol=1e-8, err_msg=name)


def test_assign100_has_its_known_optimum(data_folder):
    problem = assign100_problem()
    assert 100 * (problem.optimal_plan() * problem.cost).sum().item() == pytest.approx(305)
