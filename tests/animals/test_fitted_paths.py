"""The script that draws the figure of docs/fits.md."""

import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, ROOT
from shrink import shrink_fits

import torchtdhl


@pytest.mark.thorough
def test_it_shows_the_median_animal_and_an_agent_that_had_its_starts(tmp_path, monkeypatch):
    shrink_fits(monkeypatch.setattr)
    (tracks := tmp_path / "tracks").mkdir()
    rows = []
    # Animal "d" takes the middle time.
    for animal, seconds in zip("abcde", (2, 9, 3, 4, 8), strict=True):
        for day, trial in np.ndindex(2, 2):
            start, share = np.array([0.7, seconds / 20 - trial / 2]), np.linspace(1, 0, 30)
            name = f"{animal}{day}{trial}.csv"
            track = {"time": seconds * (1 - share), "x": start[0] * share, "y": start[1] * share}
            pd.DataFrame(track).to_csv(tracks / name, index=False)
            rows.append((name, animal, day + 1, trial + 1))
    sheet = tmp_path / "sheet.csv"
    pd.DataFrame(rows, columns=["file", "animal", "session", "trial"]).to_csv(sheet, index=False)
    days = {"name": "train", "sessions": 2, "repeats": 2, "goals": [{"cue": 1, "position": [0, 0]}]}
    task = {"model": "classic", "stages": [days], "max_time": 10, "free": {"actor_speed": [5, 60]}}
    fit = torchtdhl.fit(task, tracks, sheet=sheet, out=tmp_path / "fit", **QUIET)

    main = runpy.run_path(str(ROOT / "docs" / "draw_fitted_paths.py"))["main"]
    draw, shown = main.__globals__["draw"], {}
    main.__globals__["draw"] = lambda rows: shown.update(rows) or draw(rows)
    main(fit.path, tracks, sheet, tmp_path / "paths.png")
    assert (tmp_path / "paths.png").stat().st_size
    assert {path.labels["animal"] for path in shown["animal"]} == {"d"}
    for of_animal, of_agent in zip(shown["animal"], shown["classic"], strict=True):
        assert of_agent.track.position[0] == pytest.approx(of_animal.track.position[0], abs=1e-3)
