"""Saving keeps what a user can see or set, and damage gives one error."""

import copy
import datetime
import decimal
import io
import json
import os
import pickle
import stat
import threading
import uuid
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import CASES, each, simulate

import exmeasure

N = 40
DATA = simulate(N)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def results():
    return CASES["ols"].fit(DATA)


def saved(results, **options):
    stream = io.BytesIO()
    results.save(stream, **options)
    return stream.getvalue()


def document(stored):
    return zipfile.ZipFile(io.BytesIO(stored)).read("exmeasure.json").decode()


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_a_replaced_file_keeps_its_mode(results, tmp_path, mode, monkeypatch):
    path, link, modes = tmp_path / "fit", tmp_path / "link", []
    path.touch()
    path.chmod(mode)
    link.symlink_to(path)
    monkeypatch.setattr(os, "fsync", lambda number: modes.append(os.fstat(number).st_mode))
    results.save(link)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert [each & 0o077 for each in modes] == [0]
    assert link.is_symlink()
    assert exmeasure.load(path).params.equals(results.params)


@posix
def test_a_new_file_has_the_usual_mode_and_a_pipe_stays_a_pipe(results, tmp_path):
    (tmp_path / "usual").touch()
    results.save(tmp_path / ("n" * 250))
    assert len({path.stat().st_mode for path in tmp_path.iterdir()}) == 1
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=results.save, args=[tmp_path / "pipe"], daemon=True)
    writer.start()
    assert exmeasure.load(tmp_path / "pipe").params.equals(results.params)
    writer.join()
    assert (tmp_path / "pipe").is_fifo()


def test_a_wrong_place_is_not_called_damage(results, tmp_path):
    for action in (results.save, exmeasure.load):
        with pytest.raises(FileNotFoundError, match="absent.*fit"):
            action(tmp_path / "absent" / "fit")
        for wrong in (None, io.StringIO()):
            with pytest.raises(ValueError, match="Give a path, or a file opened with"):
                action(wrong)


COPIES = {
    "save": lambda results: exmeasure.load(saved(results)),
    "without data": lambda results: exmeasure.load(saved(results, remove_data=True)),
    "pickle": lambda results: pickle.loads(pickle.dumps(results)),
    "copy": copy.deepcopy,
}


@pytest.mark.parametrize("again", COPIES.values(), ids=list(COPIES))
def test_settings_are_kept(again):
    model = CASES["logit"].model(simulate(200))
    model.exog_names[:] = ["level", "intake", "age"]
    results = model.fit()
    results.use_t, results.study, results.cov_kwds["why"] = True, {"wave": 2}, "habit"
    results.model.data.ynames, results.model.note = "stroke", "pilot"
    intervals, summary = results.conf_int(), str(results.summary())
    for each_copy in (again(results), results):
        pd.testing.assert_frame_equal(each_copy.conf_int(), intervals)
        assert str(each_copy.summary()) == summary
        assert (each_copy.study, each_copy.cov_kwds) == ({"wave": 2}, {"why": "habit"})
        assert each_copy.model.note == "pilot"
    assert pickle.loads(pickle.dumps(model)).exog_names == ["level", "intake", "age"]


def test_use_t_can_be_turned_off_for_good():
    results = CASES["ols"].fit(DATA, fitting={"groups": np.arange(N)})
    results.use_t = False
    assert not exmeasure.load(saved(results)).use_t


@each({name: CASES[name] for name in ("ols", "cox", "plm", "nls")})
def test_untouched_results_store_no_settings(case):
    results = case.fit(simulate(200))
    assert len(results.resid) == 200
    assert json.loads(document(saved(results)))["settings"] == {}


def test_an_attribute_that_cannot_be_saved_is_left_out_with_a_warning(results):
    results.lock, results.itself = threading.Lock(), [results]
    with pytest.warns(exmeasure.MeasurementErrorWarning, match="`(lock|itself)` cannot be saved"):
        stored = saved(results)
    assert not hasattr(exmeasure.load(stored), "lock")


DAYS = pd.date_range("2020-03-20", periods=N, name="day")
INDEXES = {
    "dates": pd.Index(DAYS.date),
    "dates with a gap": pd.Index([None, *DAYS.date[1:]]),
    "datetimes": pd.Index(DAYS.to_pydatetime(), object),
    "times": pd.Index([datetime.time(1, j) for j in range(N)]),
    "daily": DAYS,
    "zoned": pd.date_range("2020-03-20", periods=N, tz="Europe/Paris"),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("M"),
    "intervals": pd.interval_range(0, N, closed="left"),
    "categories": pd.CategoricalIndex(["b", "a"] * (N // 2), ["b", "c", "a"], True, name=3),
    "nullable": pd.Index([None, *range(2**60, 2**60 + N - 1)], "Int64"),
    "text": pd.Index([None, *map(str, range(1, N))]),
    "strings": pd.Index([None, *map(str, range(1, N))], "string"),
    "decimals": pd.Index([decimal.Decimal(j) / 10 for j in range(N)]),
    "uuids": pd.Index([uuid.UUID(int=j) for j in range(N)]),
    "bytes": pd.Index([bytes([j]) for j in range(N)]),
    "tuples": pd.Index([(j, "a") for j in range(N)], tupleize_cols=False),
    "levels": pd.MultiIndex.from_arrays([DAYS.date, DAYS.to_period("M"), [None, "a"] * (N // 2)]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=list(INDEXES))
def test_an_index_returns_as_it_was_without_pickle(index):
    results = CASES["ols"].fit(DATA.set_axis(index))
    stored = saved(results)
    assert '"pickle"' not in document(stored)
    pd.testing.assert_series_equal(exmeasure.load(stored).resid, results.resid)


def test_dates_take_the_room_of_an_array():
    data, days = simulate(2000), pd.date_range("2000-01-01", periods=2000)
    dates, stamps = (len(saved(CASES["ols"].fit(data.set_axis(i)))) for i in (days.date, days))
    assert dates < 1.01 * stamps


def test_any_damage_gives_one_error_or_does_no_harm(results):
    whole, rng, refused = saved(results), np.random.default_rng(0), 0
    directory = whole.index(b"PK\x01\x02")
    headers = [*range(45), *range(directory, directory + 50), *range(len(whole) - 22, len(whole))]
    for position in [*headers, *rng.integers(len(whole), size=20)]:
        for bits in (0x01, 0xFF):
            damaged = bytearray(whole)
            damaged[position] ^= bits
            try:
                assert exmeasure.load(damaged).params.equals(results.params)
            except ValueError as error:
                assert "truncated or damaged" in str(error)
                refused += 1
    assert refused > 100


@pytest.mark.parametrize(
    ("member", "content"),
    [
        *(("format.json", text) for text in ("[]", '{"format": 0, "exmeasure": ""}', "{}")),
        *(("exmeasure.json", text) for text in ("[]", "{}", '{"specification": 3}', '{"$": 1}')),
        ("0.npy", "text"),
    ],
)
def test_a_sound_archive_with_the_wrong_content_is_damaged_too(results, member, content):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(saved(results))) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name, content if name == member else old.read(name))
    with pytest.raises(ValueError, match="truncated or damaged"):
        exmeasure.load(stream.getvalue())
