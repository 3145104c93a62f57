"""The exported module gives what `predict` gives, also in onnxruntime without PyTorch."""

import copy
import io
import json
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from scipy import special

from rnamf_torch import Factor, analysis, nested_design
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.export import portable, save_onnx, traced_module
from rnamf_torch.test_functions import perdikaris
from tests.helpers import points, runs_of, tensor, three_levels
from tests.inference.test_stacks import every_kernel

ROWS = ({0: torch.export.Dim("rows")},)
RUNNER = """
import sys
sys.modules["torch"] = None
import numpy, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
tables = numpy.load("inputs.npz").values()
numpy.savez("outputs.npz", *(session.run(None, {"X": X}) for X in tables))
"""


class Cauchy(Factor):
    def value(self, gap):
        return 1 / (1 + 0.3 * gap**2)


def two_levels(kernel):
    source = three_levels()
    values = source.hyperparameters[:2]
    return Model(source.train_X[:2], source.train_Y[:2], kernel=kernel, hyperparameters=values)


def noisy_logs():
    X, Y = runs_of("currin", (12, 6))
    Y = [torch.stack([y, 1e-6 * y + 1e-3, 0 * y + 2], dim=1) for y in Y]
    return Model(X, Y, kernel="rbf", log_outputs=True, infer_noise=True).fit()


def field():
    X = nested_design([10, 6], [[0, 0], [1, 1]])
    grids = (torch.linspace(0.2, 1, size, dtype=torch.float64) for size in (10, 13))
    Y = [
        (1 + i) * grid * (4 * x[:, :1]).sin() + x[:, 1:] ** 2
        for i, (x, grid) in enumerate(zip(X, grids))
    ]
    return Model(X, Y, kernel="rbf").fit()


def inputs_for(model):
    """Among the runs, far from them, and at them."""
    X = torch.cat([3 * points(20, 2) - 1, points(20, 1).round()], dim=1)[:, : model.dim]
    return torch.cat([X, model.train_X[-1][:2], model.train_X[0][-2:]])


def assert_predicts(found, model, X, tolerance=1e-5, **options):
    mean, sd, *_ = model.predict(X, **options)
    for actual, expected in zip(map(torch.as_tensor, found), (mean, sd), strict=True):
        assert actual.shape == expected.shape
        assert ((actual - expected).abs() <= tolerance * sd + 1e-14 * mean.abs()).all()


def session_of(path, is_direct=True):
    """Check the file, and which exporter wrote it: PyTorch's is far slower than the direct one."""
    onnx.checker.check_model(path, full_check=True)
    assert (onnx.load(path).producer_name != "pytorch") == is_direct
    return onnxruntime.InferenceSession(path)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: every_kernel(nested=False, cat_dims=[2]), {}),
        (noisy_logs, {"observation_noise": True}),
        (lambda: two_levels("matern32"), {}),
        (lambda: two_levels(ScaleKernel(MaternKernel(1.5))), {}),
        (lambda: two_levels(RBFKernel(active_dims=[0]) + MaternKernel(active_dims=[1])), {}),
        (lambda: two_levels(Cauchy()), {}),
        (field, {"tolerance": 1e-3}),
    ],
    ids=["unnested categories", "noisy logs", "matern link", "gpytorch", "sum", "factor", "field"],
)
def test_the_module_and_its_onnx_file_predict_as_the_model_does(build, options, tmp_path):
    model = build()
    module = model.to_module(observation_noise=options.get("observation_noise", False))
    X = inputs_for(model)
    for some in (X, X[:1], X[-1:], X.view(2, 3, 4, -1)):
        assert_predicts(module(some), model, some, **options)
    module.save_onnx(tmp_path / "model.onnx")
    session = session_of(tmp_path / "model.onnx")
    for some in (X, X[:1], X[:0]):
        assert_predicts(session.run(None, {"X": some.numpy()}), model, some, **options)
    if model.categories.codes:
        assert all(part.isnan().tolist() == [True] for part in module(tensor([[0.5, 0.5, 7]])))


@pytest.mark.parametrize("is_direct", [True, False])
def test_onnx_runs_any_number_of_rows_without_pytorch(is_direct, tmp_path, monkeypatch):
    if not is_direct:
        monkeypatch.setattr("rnamf_torch.export.onnx_writer._MAX_BYTES", 0)
    model = two_levels("rbf")
    model.levels[0].covar_module.outputscale = 0.05
    model.levels[0].covar_module.white.fill_(1e-8)  # The exporter takes so little for none.
    X, module = inputs_for(model), model.to_module()
    tables = [X, X[:1], X[-1:], X[-4:] + 0.01, X[:0]]
    assert [bool(module.steps.short(some)[-1]) for some in tables[1:4]] == [True, True, False]
    program = torch.export.export(module, (X[:3],), dynamic_shapes=ROWS)
    module.save_onnx(tmp_path / "model.onnx")
    session_of(tmp_path / "model.onnx", is_direct)
    np.savez(tmp_path / "inputs.npz", *tables)
    subprocess.run([sys.executable, "-c", RUNNER], cwd=tmp_path, check=True)
    for some, found in zip(tables, np.load(tmp_path / "outputs.npz").values(), strict=True):
        for results in (found, module(some), program.module()(some)):
            assert_predicts(results, model, some)


def test_a_bad_row_gives_nan_and_leaves_the_others_alone():
    X = nested_design([30, 15], [[0], [1]], seed=0)
    model = Model(X, perdikaris.evaluate(X), kernel="rbf").fit()
    module, rows = model.to_module(), tensor([[1.3], [2.0], [np.nan], [np.inf]])
    mean, sd = module(rows)
    assert_predicts((mean[:2], sd[:2]), model, rows[:2], tolerance=1e-4)
    assert mean[2:].isnan().all() and sd[2:].isnan().all()


def test_an_onnx_file_says_what_its_columns_and_codes_mean(tmp_path):
    bounds = {"size": (0, 1), "metal": ["tin", "steel"], "grade": [0.1, 0.35]}
    (X,) = nested_design([12], bounds, cat_dims={"grade": [0.1, 0.35]})
    Y = {"mass": X["size"] + X["grade"].astype(float), "stiff": X["size"] * (X["metal"] == "tin")}
    model = Model([X], [Y], kernel="rbf").fit()
    model.to_module().save_onnx(tmp_path / "model.onnx")
    session = session_of(tmp_path / "model.onnx")
    stored = session.get_modelmeta().custom_metadata_map
    assert json.loads(stored["input_names"]) == list(bounds)
    assert json.loads(stored["output_names"]) == list(Y)
    assert json.loads(stored["categories"])["metal"] == {
        "labels": ["tin", "steel"],
        "codes": [0, 1],
    }
    rows = np.array([[0.3, 1, 0.1], [0.6, 0, 0.35], [0.6, 2, 0.35], [np.nan, 0, 0.1]], np.float32)
    mean, sd = session.run(None, {"X": rows.astype(float)})
    assert_predicts((mean[:2], sd[:2]), model, torch.tensor(rows[:2]), tolerance=1e-3)
    assert np.isnan(mean[2:]).all()


def test_pytorchs_exporter_takes_over_for_an_unlisted_operation(tmp_path):
    class Rounded(MaternKernel):
        def forward(self, x1, x2, **options):
            return super().forward(x1 + x1.round(), x2 + x2.round(), **options)

    X = points(8, 1)
    model = Model([X], [(5 * X[:, 0]).sin()], kernel=ScaleKernel(Rounded(1.5))).fit()
    model.to_module().save_onnx(tmp_path / "model.onnx")
    session = session_of(tmp_path / "model.onnx", is_direct=False)
    assert len(json.loads(session.get_modelmeta().custom_metadata_map["input_names"])) == 1
    for some in (X + 0.05, X[:1] + 0.05):
        assert_predicts(session.run(["mean", "sd"], {"X": some.numpy()}), model, some)


def test_steps_that_write_in_place_are_exported(tmp_path):
    def function(X):
        Y = X.clone()
        column = Y[:, 0]
        Y.pow_(2)
        column.add_(1)
        return Y, column * 2

    X = points(5, 2)
    module = traced_module(function, X, with_short_path=False)
    save_onnx(module, X, tmp_path / "model.onnx", ["Y", "twice"], {})
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for found in (module(X[:3]), session.run(None, {"X": X[:3].numpy()})):
        torch.testing.assert_close(tuple(map(torch.as_tensor, found)), function(X[:3]))


def test_a_few_outputs_of_a_field_are_predicted_analysed_and_exported():
    X = points(8, 1)
    model = Model([X], [((1 + X) * torch.linspace(0.1, 2, 20)).sin()], kernel="rbf").fit()
    subset = model.subset_output([3, 9, 7]).subset_output([2, 0])
    expected = [part[:, [7, 3]] for part in model.predict(X / 2)]
    torch.testing.assert_close(list(subset.predict(X / 2)), expected)
    assert_predicts(subset.to_module()(X / 2), subset, X / 2, tolerance=1e-3)
    of_subset, of_model = (
        analysis.statistics(source, [0, 1], output=j, paths=4, samples=256).mean
        for source, j in ((subset, 0), (model, 7))
    )
    assert of_subset == pytest.approx(of_model)


def test_the_module_is_frozen_and_can_be_stored_and_differentiated():
    model, X = three_levels(), points(5, 2).requires_grad_()
    model.differentiable = True
    module, before, file = model.to_module(level=0), copy.deepcopy(model), io.BytesIO()
    model.levels[0].covar_module.lengthscale = [0.1, 0.1]
    model.levels[0].train_targets.add_(1)
    assert model.differentiable and not list(module.parameters())
    torch.save(module, file)
    file.seek(0)
    for copied in (module, torch.load(file, weights_only=False), copy.deepcopy(module).float()):
        assert_predicts(copied(X), before, X, level=0)
    assert_predicts(module(X.float()), before, X.float(), level=0)
    assert torch.autograd.gradcheck(module, X)
    with pytest.raises(ValueError, match="n x 2"):
        module(X[0])


def test_what_cannot_be_exported_is_refused():
    class Branching(Factor):
        def value(self, gap):
            return (-gap * gap).exp() if gap.max() > 0 else (-gap.abs()).exp()

    with pytest.raises(NotImplementedError, match="Branching cannot be exported"):
        two_levels(Branching()).to_module()
    with pytest.raises(RuntimeError, match="only for some numbers of rows"):
        traced_module(lambda X: (X if len(X) > 3 else -X,), points(5, 2), with_short_path=False)
    with pytest.raises(RuntimeError, match="not fitted"):
        Model(*runs_of("currin")).to_module()
    with pytest.raises(ValueError, match="fantasies"):
        three_levels().condition_on_observations(points(1, 2), points(3, 1, 1)).to_module()
    X, values = points(2500, 2), {"lengthscale": [0.1, 0.1], "outputscale": 1, "mean": 0}
    large = Model([X], [X.sum(1)], hyperparameters=[{**values, "approximate": True}])
    with pytest.raises(NotImplementedError, match="Level 0 .* 2,500 runs.*approximate=False"):
        large.to_module()


def test_portable_functions_keep_their_digits():
    x = torch.logspace(-30, 2, 200, dtype=torch.float64)
    both = torch.cat([x, -x])
    for function, reference, values in [
        (portable.expm1, np.expm1, both),
        (portable.log1p, np.log1p, both[both > -1]),
        (portable.erfcx, special.erfcx, torch.cat([x, 1e8 * x])),
        (portable.erfc, special.erfc, both[both < 20]),
    ]:
        np.testing.assert_allclose(function(values), reference(values.numpy()), rtol=1e-12)
