import pytest
import torch

from torch_gsbog.ops import segments

INF = torch.inf


@pytest.fixture(params=["torch", "PyG's add-ons"], autouse=True)
def backend(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(segments, "torch_scatter", None)
        monkeypatch.setattr(segments, "torch_sparse", None)
    else:
        assert segments.torch_scatter is pytest.importorskip("torch_scatter")
        assert segments.torch_sparse is pytest.importorskip("torch_sparse")


def test_empty_and_forbidden_segments():
    values = torch.tensor([1.0, -INF, 1000, -INF, 1000, -INF], requires_grad=True)
    index = torch.tensor([0, 0, 3, 2, 3, 2])
    assert segments.segment_max(values, index, 5).tolist() == [1, -INF, -INF, 1000, -INF]
    total = segments.segment_logsumexp(values, index, 5)
    assert total.tolist() == pytest.approx([1, -INF, -INF, 1000.693147, -INF])
    total.backward(torch.ones(5))
    assert values.grad.tolist() == [1, 0, 0.5, 0, 0.5, 0]


def test_columns_are_reduced_apart():
    values, index = torch.randn(6, 3), torch.tensor([1, 0, 1, 0, 1, 0])
    pairs = values.view(3, 2, 3).flip(1)
    torch.testing.assert_close(segments.segment_sum(values, index, 2), pairs.sum(0))
    torch.testing.assert_close(segments.segment_logsumexp(values, index, 2), pairs.logsumexp(0))


def test_rows_expand_to_their_slots():
    ptr = torch.tensor([0, 2, 2, 5])
    owner, slot = segments.expand_rows(ptr, torch.tensor([2, 1, 0]))
    assert (owner.tolist(), slot.tolist()) == ([0, 0, 0, 2, 2], [2, 3, 4, 0, 1])
    assert not len(segments.expand_rows(ptr, ptr[:0])[1])


def test_no_values():
    nothing = torch.zeros(0, dtype=torch.long)
    assert segments.segment_logsumexp(nothing.double(), nothing, 2).tolist() == [-INF, -INF]
