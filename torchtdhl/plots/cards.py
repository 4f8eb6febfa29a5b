"""Figures for TensorBoard, which shows each about 330 pixels wide: one panel, and few words."""

from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from torchtdhl.analysis.maps import session_goals, spatial_maps
from torchtdhl.plots.arena import draw_arena, draw_goals, draw_path
from torchtdhl.plots.spatial import draw_map, first_paths, map_style
from torchtdhl.plots.style import cue_colour, cue_title, new_figure
from torchtdhl.storage.run import Run, probe_trials


def card(title: str) -> tuple[Figure, Axes]:
    figure = new_figure(3.1, 2.8, layout=None)
    axes = figure.add_axes((0.01, 0.01, 0.79, 0.89))
    axes.set_title(title, size=10, y=1, pad=3)
    return figure, axes


def add_card_scale(figure: Figure, image: AxesImage) -> None:
    figure.colorbar(image, cax=figure.add_axes((0.80, 0.04, 0.03, 0.83))).ax.tick_params(
        labelsize=9
    )


def probe_cards(run: Run, stage: str, session: int) -> Iterator[tuple[str, Figure]]:
    if (first := next(probe_trials(run, stage=stage, session=session), None)) is None:
        return
    settings, example = run.settings.in_stage(run.stage(stage)), first[0].agent
    maps, goals = spatial_maps(run, stage, session), session_goals(run, stage, session, None)
    has_critic = run.settings.anatomy.has_critic
    measure, shown = ("value", "value and policy") if has_critic else ("policy", "policy")
    style, tag = map_style(list(maps.values()), measure), shown.replace(" ", "-")
    for cue, cue_maps in maps.items():
        figure, axes = card(f"{cue_title(cue)}: {shown}")
        image = draw_map(axes, settings, cue_maps, measure, style)
        draw_goals(axes, [goal for goal in goals if goal.cue == cue], 13)
        if has_critic:
            add_card_scale(figure, image)
        yield f"{tag}/cue-{cue:02d}" if len(maps) > 1 else tag, figure
    figure, axes = card(f"Agent {example}: × start, □ end")
    draw_arena(axes, settings)
    draw_goals(axes, session_goals(run, stage, session, example), 13)
    for cue, path in first_paths(run, stage, session, example, whole=False).items():
        draw_path(axes, path, cue_colour(cue))
    yield "trajectories", figure
