"""Given the true potential, everything that a `Bridge` derives must be the reference's."""

import numpy as np
import pytest

from tests.cases import random_case, reference_bridge

COSTS = [(), ("node",), ("edge",), ("node", "edge", "terminal"), ("node", "congestion")]


@pytest.mark.parametrize("per_step", [False, True])
@pytest.mark.parametrize("costs", COSTS, ids="+".join)
def test_figures_match(costs, per_step):
    case = random_case(len(costs) + per_step, costs=costs, per_step=per_step)
    bridge, truth = reference_bridge(case)
    assert bridge.objective().item() == pytest.approx(truth.objective, abs=1e-9)
    np.testing.assert_allclose(bridge.marginals(), truth.marginals, atol=1e-10)
    np.testing.assert_allclose(bridge.edge_flow(per_step=True), truth.edge_flow, atol=1e-10)
    np.testing.assert_allclose(bridge.edge_flow(), truth.edge_flow.sum(0), atol=1e-10)
    np.testing.assert_allclose(bridge.coupling().to_dense(), truth.coupling, atol=1e-10)
    assert bridge.report(particles=10).terminal_tv < 1e-10
    for step in (0, case.steps - 1):
        live = truth.log_potential[step] > -np.inf
        kernel = bridge.kernel(step).to_dense().numpy()
        np.testing.assert_allclose(kernel[live], truth.kernels[step][live], atol=1e-10)
        np.testing.assert_allclose(kernel.sum(1), 1.0)
        flow = truth.marginals[step, case.edge_index[0]] * bridge.rates(step).numpy() / case.steps
        np.testing.assert_allclose(flow, truth.edge_flow[step], atol=1e-10)
