"""Rake a biased sample to the margins of its population, with bounds on the weights.

The population is a table with the columns of `cps1988.csv.gz`: 28,155 men of the March 1988 Current Population Survey
(U.S. Census Bureau, as prepared by Bierens and Ginther). With no path, a like one is made up.
"""

import argparse

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gpuproj

MARGINS = ["region", "smsa", "parttime", "schooling", "career"]


def made_up(random, size=20_000):
    education, experience = random.binomial(18, 0.72, size), random.integers(0, 45, size)
    wage = np.exp(4.5 + 0.09 * education + 0.02 * experience + random.normal(0, 0.5, size))
    answers = {
        "region": ["northeast", "midwest", "south", "west"],
        "smsa": ["yes", "no"],
        "parttime": ["no"] * 9 + ["yes"],
    }
    columns = {name: random.choice(each, size) for name, each in answers.items()}
    return pd.DataFrame({"wage": wage, "education": education, "experience": experience, **columns})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", nargs="?", help="the population, as CSV")
    parser.add_argument("--out", default="raking.png")
    options, random = parser.parse_args(), np.random.default_rng(0)
    people = pd.read_csv(options.path) if options.path else made_up(random)
    people["schooling"] = pd.cut(
        people.education, [-1, 11, 12, 15, 99], labels=["short", "high school", "college", "degree"]
    )
    people["career"] = pd.cut(people.experience, [-9, 5, 15, 30, 99], labels=["new", "early", "middle", "late"])

    # The educated and the experienced answer more often, and those in cities less.
    chance = 0.1 * np.exp(
        0.3 * people.schooling.cat.codes + 0.2 * people.career.cat.codes - 0.3 * (people.smsa == "yes")
    )
    sample = people[random.random(len(people)) < chance]

    # A row for each category, and a column for each person. The totals are matched to the rows by their labels.
    members = pd.get_dummies(sample[MARGINS], prefix_sep=" = ", dtype=float).T
    totals, even = pd.get_dummies(people[MARGINS], prefix_sep=" = ").sum(), len(people) / len(sample)
    problem = gpuproj.Problem(
        members,
        totals,
        lower=totals,
        bounds=(0.5 * even, 2 * even),
        groups=members.index,
        minimize=gpuproj.RelativeEntropy(even),
    )
    result = gpuproj.solve(problem)
    print(result)
    means = {
        "population": people.wage.mean(),
        "sample": sample.wage.mean(),
        "raked": np.average(sample.wage, weights=result.x),
    }
    print("mean wage:", ", ".join(f"{name} {mean:.0f}" for name, mean in means.items()))

    # Totals from two sources seldom agree. Here those of one margin are 3% too high.
    other = totals * np.where(totals.index.str.startswith("smsa"), 1.03, 1)
    conflict = gpuproj.solve(problem.replace(lower=other, upper=other))
    print(conflict, conflict.report(), sep="\n")

    left, right = Figure((10, 4), layout="constrained").subplots(1, 2)
    for name, weights in (("sample", np.full(len(sample), even)), ("raked", result.x)):
        left.plot(members @ weights / totals, members.index, "o", label=name)
    left.set(xlabel="total, over that of the population")
    left.legend()
    right.hist(result.x / even, 40)
    right.set(xlabel="weight, over the even one", ylabel="people")
    left.figure.savefig(options.out, dpi=100)
    print(f"saved {options.out}")


if __name__ == "__main__":
    main()
