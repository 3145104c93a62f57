"""Cost-aware active learning on the paper's opening example. Saves demo.png."""

import matplotlib.pyplot as plt
import torch

from rnamf_torch import ActiveLearner, nested_design, plotting, rmse
from rnamf_torch.test_functions import perdikaris

X_test = torch.linspace(0, 1, 1000, dtype=torch.float64)[:, None]
costly = perdikaris.simulators[1]
train_X = nested_design([13, 8], perdikaris.bounds, seed=0)
learner = ActiveLearner(
    perdikaris.simulators,
    perdikaris.bounds,
    costs=[1, 3],
    train_X=train_X,
    train_Y=perdikaris.evaluate(train_X),
)
first_model, costs, errors = learner.model, [], []


def report(learner: ActiveLearner) -> None:
    costs.append(learner.spent)
    errors.append(rmse(costly(X_test), learner.model.posterior(X_test).mean))
    print(f"cost {costs[-1]:3.0f}   RMSE {errors[-1]:.5f}", flush=True)


report(learner)
learner.run(budget=80, callback=report, progress=False)

figure, (before, after, curve) = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
for axes, model, cost in ((before, first_model, costs[0]), (after, learner.model, costs[-1])):
    plotting.plot_fit(
        model, bounds=perdikaris.bounds, truth=costly, level_names=["cheap", "costly"], ax=axes
    )
    axes.set(title=f"At cost {cost:.0f}", ylim=(-2.2, 1.6))
    axes.get_legend().set_loc("lower right")
plotting.plot_error(costs, errors, ax=curve).set(title="Error of the costly level", ylabel="RMSE")
figure.savefig("demo.png", dpi=90)
print("Saved demo.png")
