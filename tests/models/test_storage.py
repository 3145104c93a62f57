import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from rnamf_torch import Factor, RecursiveNonAdditiveModel
from tests.helpers import DATA, MODELS, ROOT, fitted, points, runs_of, tensor

X = points(6, 2)


def assert_identical(first, second):
    torch.testing.assert_close(first.moments(X), second.moments(X), rtol=0, atol=0)


@pytest.mark.parametrize("options", [*MODELS.values(), {"infer_noise": True}])
@pytest.mark.parametrize("nested", [True, False])
def test_every_kind_of_copy_works_after_a_backward_pass(options, nested, tmp_path):
    model = fitted("currin", nested, **options)
    model.posterior(X.clone().requires_grad_()).rsample().sum().backward()
    model.levels[0](X).mean.sum().backward()
    model.save(tmp_path / "model.pt")
    restored = RecursiveNonAdditiveModel(*runs_of("currin", nested=nested), **options)
    restored.load_state_dict(model.state_dict())
    loaded = RecursiveNonAdditiveModel.load(tmp_path / "model.pt")
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), restored, loaded):
        assert_identical(other, model)


def test_a_new_process_predicts_the_same(tmp_path):
    inputs, outputs = runs_of("currin")
    frames = [pd.DataFrame(x.numpy(), columns=["a", "b"]) for x in inputs]
    model = RecursiveNonAdditiveModel(frames, outputs, [0.01, None]).fit()
    model.save(tmp_path / "model.pt")
    script = (
        "import sys, pandas; from rnamf_torch import RecursiveNonAdditiveModel as Model;"
        "X = pandas.DataFrame({'b': [0.2], 'a': [0.7]});"
        "print([part.tolist() for part in Model.load(sys.argv[1]).moments(X)])"
    )
    command = [sys.executable, "-c", script, tmp_path / "model.pt"]
    output = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
    torch.testing.assert_close(tensor(json.loads(output)), torch.stack(model.moments([[0.7, 0.2]])))


@pytest.mark.parametrize("name", ["averaged", "matern"])
def test_files_of_format_1_still_open(name):
    expected = json.loads((DATA / "model-v1.json").read_text())[name]
    model = RecursiveNonAdditiveModel.load(DATA / f"model-v1-{name}.pt")
    ours = torch.stack(model.moments(expected["X"]))
    torch.testing.assert_close(ours, tensor(expected["moments"]), rtol=1e-5, atol=0)


def test_damaged_foreign_and_newer_files_are_explained(tmp_path):
    path = tmp_path / "model.pt"
    fitted("currin").save(path)
    whole, content = path.read_bytes(), torch.load(path, weights_only=True)
    flipped = bytearray(whole)
    flipped[whole.index(content["train_Y"][0].numpy().tobytes())] ^= 1
    for damaged in (b"", whole[: len(whole) // 2], whole[:-5], bytes(flipped), b"x,y\n1,2\n"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            RecursiveNonAdditiveModel.load(path)
    for other, message in (
        ({"a": 1}, "not an rnamf_torch"),
        ({**content, "version": 5}, "Upgrade"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            RecursiveNonAdditiveModel.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    model, path = fitted("currin"), tmp_path / "model.pt"
    model.save(path)

    def fill_the_disk(content, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_identical(RecursiveNonAdditiveModel.load(path), model)


def test_a_kernel_of_your_own_is_passed_again(tmp_path):
    class Cauchy(Factor):
        def value(self, gap):
            return 1 / (1 + gap * gap)

    model = RecursiveNonAdditiveModel(*runs_of("currin"), kernel=Cauchy()).fit()
    model.save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match="kernel="):
        RecursiveNonAdditiveModel.load(tmp_path / "model.pt")
    assert_identical(RecursiveNonAdditiveModel.load(tmp_path / "model.pt", kernel=Cauchy()), model)
    other = type("Other", (Cauchy,), {})()
    with pytest.raises(ValueError, match="saved with the kernels.*Cauchy"):
        RecursiveNonAdditiveModel.load(tmp_path / "model.pt", kernel=other)


def test_what_save_accepts_load_reads(tmp_path):
    kernel, trend = np.array(["rbf", "constant"])
    model = RecursiveNonAdditiveModel(*runs_of("currin"), kernel=kernel, trend=trend).fit()
    model.input_names, model.fidelities = pd.Index(["a", "b"]), np.array([16, 64])
    model.save(tmp_path / "model.pt")
    loaded = RecursiveNonAdditiveModel.load(tmp_path / "model.pt")
    assert_identical(loaded, model)
    assert (loaded.input_names, loaded.fidelities) == (["a", "b"], [16, 64])

    model.input_names = ["a"]
    with pytest.raises(ValueError, match="Not saved.*input_names"):
        model.save(tmp_path / "model.pt")
    assert RecursiveNonAdditiveModel.load(tmp_path / "model.pt").input_names == ["a", "b"]


def test_load_checks_everything_that_the_file_records(tmp_path):
    path = tmp_path / "model.pt"
    fitted("currin").save(path)
    content = torch.load(path, weights_only=True)
    state, name = content["state"], "members.0.0.weight"
    wrong = {
        "format": ["other"],
        "version": [0, "1"],
        "train_X": [content["train_X"][:1]],
        "train_Y": [content["train_Y"][::-1]],
        "train_Yvar": [[noise - 1 for noise in content["train_Yvar"]]],
        "kernel": ["gauss", "matern32"],
        "members": [content["members"][::-1], []],
        "choices": [{"log_outputs": [True]}, {"other": [True, True]}],
        "rows": [[]],
        "trend": ["cubic", "zero"],
        "infer_noise": [[True], [True, True]],
        "input_names": [["a"], ["a", "a"]],
        "fidelities": [[1.0], [1.0, 1.0], [0.5, float("nan")]],
        "state": [{}, {**state, name: state[name] * torch.nan}, {**state, name: torch.ones(9)}],
    }
    for key, values in wrong.items():
        without = {other: value for other, value in content.items() if other != key}
        for damaged in (without, *({**content, key: value} for value in values)):
            torch.save(damaged, path)
            with pytest.raises(ValueError, match="model.pt"):
                RecursiveNonAdditiveModel.load(path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_overwriting_keeps_the_permissions(tmp_path, mode):
    path = tmp_path / "model.pt"
    path.touch()
    path.chmod(mode)
    fitted("currin").save(path)
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("method", ["mle", None])
def test_a_stored_model_is_validated_with_its_own_estimator(method, outputs, tmp_path):
    inputs, Y = runs_of("currin", (9, 5))
    Y = [torch.stack([y, y.sin()], dim=1)[:, :outputs] for y in Y]
    model = RecursiveNonAdditiveModel(inputs, Y, kernel="rbf").fit(method=method or "map")
    if method is None:
        values = model.hyperparameters
        model = RecursiveNonAdditiveModel(inputs, Y, kernel="rbf", hyperparameters=values)
    model.save(tmp_path / "model.pt")
    from_state = RecursiveNonAdditiveModel(inputs, Y, kernel="rbf")
    from_state.load_state_dict(model.state_dict())
    for stored in (RecursiveNonAdditiveModel.load(tmp_path / "model.pt"), from_state):
        assert stored.cross_validate().rmse == pytest.approx(model.cross_validate().rmse, rel=1e-6)
