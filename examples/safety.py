"""Train a robot's controller through a safety filter, so that it reaches its goal and never touches an obstacle.

The filter is the nearest velocity that meets a barrier condition for each obstacle. Those rows depend on where the
robot is, so every item has its own matrix, and the gradient flows through that too.
"""

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import gpuproj
from gpuproj.integrations.torch import Projection

# The goal is at zero.
CENTRES, RADIUS = torch.tensor([[-1.0, 0.3], [-1.0, -0.3], [-2.0, 0.9]], dtype=torch.float64), 0.4
STEPS, STEP_TIME, TOP_SPEED = 20, 0.25, 1.0
# In one step the robot may lose at most this part of its clearance.
APPROACH = 0.8
FILTER = Projection(gpuproj.Problem(np.zeros((0, 2)), constraints=[gpuproj.Ball(0, TOP_SPEED)]), tol=1e-7, gap=1e-6)


def clearances(positions):
    return (positions[..., None, :] - CENTRES).norm(dim=-1) - RADIUS


def paths(controller, starts):
    """The positions at each step, with a row for each robot."""
    found = [starts]
    for _ in range(STEPS):
        here = found[-1]
        towards = torch.nn.functional.normalize(CENTRES - here[:, None], dim=-1)
        velocities = FILTER(controller(here), matrix=towards, upper=APPROACH * clearances(here) / STEP_TIME)
        found.append(here + STEP_TIME * velocities)
    return torch.stack(found)


def random_starts(count):
    return torch.stack([-3 + 0.3 * torch.rand(count), 3 * torch.rand(count) - 1.5], dim=1).double()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=60)
    parser.add_argument("--out", default="safety.png")
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    network = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2)).double()
    optimiser, unseen = torch.optim.Adam(network.parameters(), 0.03), random_starts(40)

    def straight(positions):
        return -2 * positions

    def learned(positions):
        return straight(positions) + 3 * network(positions)

    for _ in range(options.rounds):
        optimiser.zero_grad()
        paths(learned, random_starts(64))[STEPS // 2 :].norm(dim=-1).mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()

    figure = Figure((10, 3.8), layout="constrained")
    for axes, controller in zip(figure.subplots(1, 2), (straight, learned), strict=True):
        with torch.no_grad():
            found = paths(controller, unseen)
        distance, clearance = found[-1].norm(dim=-1).mean(), clearances(found).min()
        print(f"{controller.__name__}: ends {distance:.3f} from the goal, with a least clearance of {clearance:.2g}")
        axes.plot(found[..., 0], found[..., 1], color="tab:blue", linewidth=0.7)
        axes.plot(0, 0, "*", color="tab:red", markersize=12)
        for centre in CENTRES:
            axes.add_patch(Circle(centre.tolist(), RADIUS, color="0.7"))
        axes.set(title=f"{controller.__name__}, through the filter", aspect="equal")
    figure.savefig(options.out, dpi=100)
    print(f"saved {options.out}")


if __name__ == "__main__":
    main()
