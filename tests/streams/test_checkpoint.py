from types import SimpleNamespace

import numpy as np

import cgpu
from cgpu._streams import checkpoint as _checkpoint


def test_slow_saves_start_often_and_settle_at_a_small_share(tmp_path, monkeypatch):
    clock, saves = SimpleNamespace(now=100.0), []

    def save_in_a_second(*_):
        clock.now += 1
        saves.append(clock.now - 100)

    monkeypatch.setattr(_checkpoint, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(_checkpoint, "save_record", save_in_a_second)
    checkpoint = _checkpoint.Checkpoint(tmp_path / "state", "input", {})
    accumulator = cgpu.Accumulator(cgpu.CountSketch(2, 9, seed=0), 1)
    while clock.now < 300:
        clock.now += 0.25
        if checkpoint.is_due:
            checkpoint.save(accumulator, _checkpoint.Position(parts=1))
    gaps = np.diff(saves)
    assert (gaps <= np.array(saves[:-1]) + 1).all()  # a kill loses about half of the run at most
    assert gaps[-1] == 21
