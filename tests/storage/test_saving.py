import io
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import CASES, each

import exmeasure
import exmeasure.formula.api as smf
from exmeasure._storage import archive

READER = """
import pathlib, sys, warnings
import pandas as pd, matplotlib.pyplot as plt
import exmeasure
warnings.simplefilter("ignore")
folder = pathlib.Path(sys.argv[1])
new = pd.read_pickle(folder / "new.pickle")
for path in folder.glob("*.exm"):
    results = exmeasure.load(path)
    results.plot_path(), results.plot_fit(), results.plot_sensitivity([0, 1])
    plt.close("all")
    text = f"{results.summary()}{results.predict(new).to_numpy().tolist()}{results.resid.std():.9f}"
    path.with_suffix(".txt").write_text(text, encoding="utf-8")
"""


def test_every_model_opens_in_a_new_process(data, tmp_path):
    pytest.importorskip("matplotlib")
    sigma, squash = 0.4, lambda values: np.tanh(values / sigma)
    fits = {name: case.fit(data) for name, case in CASES.items()}
    fits["local names"] = smf.ex_ols("y ~ me(z, sigma=sigma) + squash(a) + C(sex, Sum)", data).fit()
    fits["mean"] = smf.ex_nls("y ~ me(z, z2)", data, start={"k": 1}, mean=lambda z, k: k * z).fit()
    loss = exmeasure.losses.Custom(lambda y, eta: np.hypot(1, y - eta))
    model = exmeasure.ExtrapolationModel.from_formula("y ~ me(z, sigma=0.2)", data, loss=loss)
    fits["custom"] = model.fit(extrapolant=lambda lam, a, b, c: a + b * lam + c * lam**2)
    data.head().to_pickle(tmp_path / "new.pickle")
    for name, results in fits.items():
        results.save(tmp_path / f"{name}.exm")
    subprocess.run([sys.executable, "-c", READER, str(tmp_path)], check=True, cwd=tmp_path)
    for name, results in fits.items():
        predicted = results.predict(data.head()).to_numpy().tolist()
        expected = f"{results.summary()}{predicted}{results.resid.std():.9f}"
        assert (tmp_path / f"{name}.txt").read_text(encoding="utf-8") == expected
    assert squash(0) == 0


@each({name: CASES[name] for name in ("ols", "logit", "cox", "plm", "vcsim", "nls")})
def test_remove_data(data, case, tmp_path):
    results, twin = case.fit(data), case.fit(data)
    results.save(tmp_path / "fit", remove_data=True)
    for light in (results, exmeasure.load(tmp_path / "fit")):
        assert light.model.endog is None
        assert light.resid is None
        assert str(light.summary()) == str(twin.summary())
        pd.testing.assert_series_equal(light.predict(data), twin.predict(data))
        pd.testing.assert_frame_equal(light.path, twin.path)
        pd.testing.assert_frame_equal(light.omega0, twin.omega0)
        with pytest.raises(ValueError, match="needs the data"):
            light.sensitivity()
    assert data.z.to_numpy()[:1].tobytes() not in (tmp_path / "fit").read_bytes()


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=600, tz="Europe/Paris", name="day"),
        pd.date_range("2020-01-01", periods=600, tz="-05:00"),
        pd.period_range("2020-01", periods=600, freq="M"),
        pd.MultiIndex.from_product([["a", "b"], range(300)], names=["letter", None]),
        pd.Index([f"row {j}" for j in range(600)]),
    ],
)
def test_pickle_holds_no_private_name_and_keeps_labels(data, index):
    banded = data.assign(band=pd.cut(data.t, 3)).set_index(index)
    results = smf.ex_ols("y ~ me(z, sigma=0.4) + band", banded).fit()
    stored = pickle.dumps(results)
    assert b"exmeasure._" not in stored
    restored = pickle.loads(stored)
    assert (
        '"pickle"'
        not in zipfile.ZipFile(io.BytesIO(results.__reduce__()[1][0]))
        .read("exmeasure.json")
        .decode()
    )
    pd.testing.assert_series_equal(
        restored.resid, results.resid, check_freq=False, check_index_type=False
    )
    pd.testing.assert_series_equal(restored.predict(banded), results.predict(banded))


def test_array_models_round_trip(data):
    results = exmeasure.ExtrapolationModel(data.y, data[["z", "a"]], [0.16, 0]).fit()
    restored = pickle.loads(pickle.dumps(results))
    pd.testing.assert_series_equal(restored.predict(data[["a", "z"]]), results.fittedvalues)


def test_models_pickle_too(data):
    model = smf.ex_logit("case ~ me(z, z2) * sex + center(a)", data)
    assert pickle.loads(pickle.dumps(model)).fit().params.equals(model.fit().params)


def test_damaged_and_newer_files_are_refused(data, tmp_path, monkeypatch):
    path, results = tmp_path / "fit", CASES["ols"].fit(data)
    results.save(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for content in (
        b"",
        whole[:middle],
        whole[:-9],
        b"y,z\n1,2\n",
        whole[:middle] + b"spoilt" + whole[middle + 6 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            exmeasure.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT", archive.FORMAT + 1)
        results.save(path)
    with pytest.raises(ValueError, match="upgrade exmeasure"):
        exmeasure.load(path)


def test_a_failed_save_leaves_the_old_file(data, tmp_path, monkeypatch):
    path, results = tmp_path / "fit", CASES["ols"].fit(data)
    results.save(path)
    before = path.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_lost_function_spoils_only_what_needs_it(data, tmp_path, monkeypatch):
    (tmp_path / "passing.py").write_text("def twice(x):\n    return 2 * x\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        names = {"twice": __import__("passing").twice}
        results = smf.ex_ols("y ~ me(z, sigma=0.4) + twice(a)", data, eval_env=names).fit()
        stored = pickle.dumps(results)
    del sys.modules["passing"]
    restored = pickle.loads(stored)
    assert str(restored.summary()) == str(results.summary())
    with pytest.raises(ValueError, match="`twice`, which could not be restored"):
        restored.predict(data)
