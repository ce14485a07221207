"""Train a small network to dispatch a power grid: once with a projection layer, and once with a penalty in its place.

The network gets each bus's load, and gives each generator's output and each bus's angle. The case is a MATPOWER file,
such as that of 118 buses from the IEEE PES Power Grid Library.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from gpuproj.integrations.torch import Projection

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from problems.batches import loaded, read_grid

# For each squared unit of power that is missed, beside costs that are near 1.
PENALTY = 1.0
BATCH = 32


class Dispatch(torch.nn.Module):
    def __init__(self, grid, is_projected):
        super().__init__()
        buses, generators = grid.loads.size, grid.costs.size
        self.network = torch.nn.Sequential(torch.nn.Linear(buses, 64), torch.nn.ReLU(), torch.nn.Linear(64, generators))
        self.layer = Projection(grid.problem) if is_projected else None
        A, (low, high) = grid.problem.A.toarray(), grid.problem.bounds
        # The angles that carry the outputs to the loads, with that of the reference bus at zero.
        angles = np.linalg.pinv(A[:buses, generators:] * (low < high)[generators:])
        self.loads, self.low, self.high, self.to_angles, self.at_buses = map(
            torch.tensor, (grid.loads, low[:generators], high[:generators], angles, A[:buses, :generators])
        )

    def forward(self, lower, upper):
        loads = upper[:, : len(self.loads)]
        outputs = self.low + (self.high - self.low) * torch.sigmoid(self.network(loads - 0.875 * self.loads))
        x = torch.cat([outputs, (loads - outputs @ self.at_buses.T) @ self.to_angles.T], dim=1)
        return x if self.layer is None else self.layer(x, lower=lower, upper=upper)


def train(grid, is_projected, steps):
    """The mean cost and the worst violation in MW, every few steps, on loads that it is not trained on."""
    torch.manual_seed(0)
    model, history = Dispatch(grid, is_projected).double(), []
    optimiser, A = torch.optim.Adam(model.parameters(), 1e-2), torch.tensor(grid.problem.A.toarray())
    costs, (low, high) = torch.tensor(grid.costs), map(torch.tensor, grid.problem.bounds)

    def run(count, seed):
        lower, upper = map(torch.tensor, loaded(grid, count, seed)[2:4])
        x = model(lower, upper)
        z = x @ A.T
        return x[:, : len(costs)] @ costs, torch.cat([z - z.clamp(lower, upper), x - x.clamp(low, high)], dim=1)

    for step in range(steps + 1):
        if step % max(1, steps // 20) == 0:
            with torch.no_grad():
                cost, misses = run(128, seed=0)
            history.append((step, float(cost.mean()), 100 * float(misses.abs().max())))
        cost, misses = run(BATCH, seed=1 + step)
        # With the layer the misses are zero.
        loss = cost.mean() / (costs.mean() * grid.loads.sum()) + PENALTY * misses.square().sum(dim=1).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return np.array(history)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path, help="a MATPOWER case, which may be gzipped")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--out", default="dispatch.png")
    options = parser.parse_args()
    torch.set_num_threads(1)
    grid, figure = read_grid(options.path), Figure((10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, is_projected in (("projection layer", True), ("penalty", False)):
        steps, costs, violations = train(grid, is_projected, options.steps).T
        print(f"{name}: cost from {costs[0]:.0f} to {costs[-1]:.0f} an hour, worst violation {violations[-1]:.2g} MW")
        left.plot(steps, costs, label=name)
        right.semilogy(steps, violations)
    left.set(xlabel="training step", ylabel="mean cost an hour", title="cost on unseen loads")
    right.set(xlabel="training step", ylabel="MW", title="worst violation on unseen loads")
    left.legend()
    figure.savefig(options.out, dpi=100)
    print(f"saved {options.out}")


if __name__ == "__main__":
    main()
