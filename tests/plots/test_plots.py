import numpy as np
import pytest
from helpers import cli, stage, train
from PIL import Image

from torchtdhl import InputError, analysis, plots


def test_the_drawn_map_faces_it_too(north_west):
    figure = plots.plot_maps(north_west)
    figure.canvas.draw()
    pixels, axes = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3].astype(int), figure.axes[0]

    def yellowness(x, y):
        column, row = axes.transData.transform((x, y)).astype(int)
        patch = pixels[row - 45 : row + 45, column - 45 : column + 45]
        return np.median(patch[..., 0] - patch[..., 2])

    assert yellowness(-0.55, 0.55) > 50 + max(
        yellowness(0.55, 0.55), yellowness(-0.55, -0.55), yellowness(0.55, -0.55)
    )
    (arrows,) = axes.collections
    assert np.mean(arrows.U[arrows.X > 0]) < -0.1
    assert np.mean(arrows.V[arrows.Y < 0]) > 0.1


def test_a_recording_and_its_animation(north_west, tmp_path):
    recording = analysis.record_probe(north_west, seconds=2)
    assert recording.activity["actor"].shape == (20, 40)
    np.testing.assert_array_equal(recording.activity["critic"], recording.value)
    with Image.open(plots.animate(recording, tmp_path / "trial.gif")) as gif:
        assert gif.n_frames == 20
    with pytest.raises(InputError, match="new file"):
        plots.animate(recording, tmp_path / "trial.gif")


@pytest.mark.thorough
def test_plot_writes_png_and_pdf(tmp_path, north_west):
    run = train(tmp_path / "$a_b$", stages=[stage(sessions=2, probes=2)], landmarks=True)
    assert cli("plot", run.path) == 0
    assert (
        len(list(run.path.glob("figures/*.pdf"))) == len(list(run.path.glob("figures/*.png"))) == 6
    )
    assert cli("plot", run.path, north_west.path, "--out", tmp_path / "both") == 0
    assert (tmp_path / "both" / "latency.pdf").read_bytes().startswith(b"%PDF")
    assert cli("plot", tmp_path) == 2
